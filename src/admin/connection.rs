//! One HTTP connection, from its request to its close. Nothing here blocks.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use mio::net::TcpStream;

use super::http::{HEAD_BYTES_MAX, Request, Response};
use super::inquiry::Question;
use super::routes::{Route, route};

/// For the whole exchange, so that a trickle of bytes gains a client nothing.
const LIFETIME: Duration = Duration::from_secs(10);
const DISCARDED_BYTES_MAX: usize = 64 << 10;

pub struct Connection {
    stream: TcpStream,
    pub deadline: Instant,
    wants_body: bool,
    phase: Phase,
}

enum Phase {
    Reading(Vec<u8>),
    /// An answer that is already under way may predate the request, so it waits for the next.
    Queued(Question),
    Asked(Question),
    Writing {
        response: Response,
        sent_bytes: usize,
    },
    /// A close with input unread sends a reset, which can overtake the response.
    Draining {
        discarded_bytes: usize,
    },
    Finished,
}

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        let phase = Phase::Reading(Vec::new());
        Self { stream, deadline: Instant::now() + LIFETIME, wants_body: true, phase }
    }

    pub fn is_over(&self, now: Instant) -> bool {
        matches!(self.phase, Phase::Finished) || now >= self.deadline
    }

    /// The lowest makes room for a newcomer.
    pub fn claim_to_stay(&self) -> (u8, Instant) {
        let rank = match self.phase {
            Phase::Draining { .. } | Phase::Finished => 0,
            Phase::Queued(Question::Health | Question::Readiness)
            | Phase::Asked(Question::Health | Question::Readiness) => 2,
            _ => 1,
        };
        (rank, self.deadline)
    }

    pub fn queued_question(&self) -> Option<Question> {
        if let Phase::Queued(question) = self.phase { Some(question) } else { None }
    }

    pub fn handle_asked(&mut self, question: Question) {
        if self.queued_question() == Some(question) {
            self.phase = Phase::Asked(question);
        }
    }

    /// Returns whether this connection was waiting for it.
    pub fn handle_answer(&mut self, question: Question, response: &Response) -> bool {
        let is_awaited = matches!(self.phase, Phase::Asked(asked) if asked == question);
        if is_awaited {
            self.phase = Phase::Writing { response: response.clone(), sent_bytes: 0 };
        }
        is_awaited
    }

    /// Goes as far as the socket allows.
    pub fn advance(&mut self, shows_keys: bool) {
        while !matches!(self.phase, Phase::Queued(_) | Phase::Asked(_) | Phase::Finished) {
            match self.step(shows_keys) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    self.phase = Phase::Finished;
                }
                _ => {}
            }
        }
    }

    fn step(&mut self, shows_keys: bool) -> io::Result<()> {
        let mut chunk = [0; HEAD_BYTES_MAX];
        match &mut self.phase {
            Phase::Reading(head) => {
                let room = &mut chunk[head.len()..];
                let count = progress(self.stream.read(room))?;
                head.extend(&room[..count]);
                let route = match Request::parse(head) {
                    Ok(None) => return Ok(()),
                    Ok(Some(request)) => {
                        self.wants_body = request.method != "HEAD";
                        route(&request, shows_keys)
                    }
                    Err(status) => Route::Reply(status.into()),
                };
                self.phase = match route {
                    Route::Reply(response) => Phase::Writing { response, sent_bytes: 0 },
                    Route::Ask(question) => Phase::Queued(question),
                };
            }
            Phase::Writing { response, sent_bytes } => {
                let bytes = response.bytes(self.wants_body);
                *sent_bytes += progress(self.stream.write(&bytes[*sent_bytes..]))?;
                if *sent_bytes == bytes.len() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.phase = Phase::Draining { discarded_bytes: 0 };
                }
            }
            Phase::Draining { discarded_bytes } => {
                *discarded_bytes += progress(self.stream.read(&mut chunk))?;
                if *discarded_bytes > DISCARDED_BYTES_MAX {
                    self.phase = Phase::Finished;
                }
            }
            Phase::Queued(_) | Phase::Asked(_) | Phase::Finished => {}
        }
        Ok(())
    }
}

fn progress(count: io::Result<usize>) -> io::Result<usize> {
    count.and_then(|count| if count > 0 { Ok(count) } else { Err(ErrorKind::UnexpectedEof.into()) })
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    /// Over a Unix socket, where what is sent has arrived.
    fn asking_for_metrics() -> (Connection, UnixStream) {
        let (near, mut far) = UnixStream::pair().unwrap();
        near.set_nonblocking(true).unwrap();
        far.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        let mut connection = Connection::new(TcpStream::from_std(OwnedFd::from(near).into()));
        connection.advance(false);
        (connection, far)
    }

    #[test]
    fn only_an_answer_asked_for_after_the_request_is_taken() {
        let ((mut connection, _client), answer) = (asking_for_metrics(), Response::ok("a/b", ""));
        assert!(!connection.handle_answer(Question::Metrics, &answer));
        connection.handle_asked(Question::Metrics);
        assert!(!connection.handle_answer(Question::HotKeys, &answer));
        assert!(connection.handle_answer(Question::Metrics, &answer));
    }

    #[test]
    fn a_response_larger_than_the_socket_takes_goes_out_in_parts() {
        let (mut connection, mut client) = asking_for_metrics();
        let answer = Response::ok("a/b", &"0123456".repeat(1 << 20));
        connection.handle_asked(Question::Metrics);
        connection.handle_answer(Question::Metrics, &answer);
        let mut received = Vec::new();
        loop {
            connection.advance(false);
            if (&mut client).take(10_000).read_to_end(&mut received).unwrap() == 0 {
                break;
            }
        }
        assert!(received == answer.bytes(true));
    }
}

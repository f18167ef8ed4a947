//! The event loop of the `http` thread.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::connection::Connection;
use super::inquiry::{Inquirer, Question};
use crate::io::Wiring;

pub const CONNECTIONS_MAX: usize = 32;
/// After a failure, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Lower tokens are the slots of connections.
const LISTENER: Token = Token(CONNECTIONS_MAX);
const WAKER: Token = Token(CONNECTIONS_MAX + 1);

pub struct HttpServer {
    poll: Poll,
    listener: TcpListener,
    /// Set while the backlog may hold connections, since the poller tells of them only once.
    accept_at: Option<Instant>,
    slots: [Option<Connection>; CONNECTIONS_MAX],
    inquirers: [Inquirer; 2],
    shows_keys: bool,
}

impl HttpServer {
    pub fn new(
        listener: std::net::TcpListener,
        wiring: &Arc<Wiring>,
        shows_keys: bool,
    ) -> io::Result<(Self, Arc<Waker>)> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let mut listener = TcpListener::from_std(listener);
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let pages = &[Question::Metrics, Question::Status, Question::HotKeys];
        let inquirers = [
            Inquirer::start(
                "http-health",
                &[Question::Health, Question::Readiness],
                wiring,
                &waker,
            )?,
            Inquirer::start("http-stats", pages, wiring, &waker)?,
        ];
        let slots = Default::default();
        Ok((Self { poll, listener, accept_at: None, slots, inquirers, shows_keys }, waker))
    }

    pub fn run(mut self, stopping: &AtomicBool) -> io::Result<()> {
        let mut events = Events::with_capacity(CONNECTIONS_MAX + 2);
        while !stopping.load(Ordering::Acquire) {
            let deadlines = self.slots.iter().flatten().map(|connection| connection.deadline);
            let wake_at = deadlines.chain(self.accept_at).min();
            let timeout = wake_at.map(|at| at.saturating_duration_since(Instant::now()));
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            let now = Instant::now();
            for token in events.iter().map(|event| event.token()) {
                if token == LISTENER {
                    self.accept_at.get_or_insert(now);
                } else if let Some(Some(connection)) = self.slots.get_mut(token.0) {
                    connection.advance(self.shows_keys);
                }
            }
            if self.accept_at.is_some_and(|at| at <= now) {
                self.accept(now);
            }
            self.deliver_answers();
            self.ask_questions();
            for slot in &mut self.slots {
                slot.take_if(|connection| connection.is_over(now));
            }
        }
        Ok(())
    }

    /// One in each turn, so that a crowd cannot push out a connection whose request is there.
    fn accept(&mut self, now: Instant) {
        match self.listener.accept() {
            Ok((stream, _)) => self.admit(stream),
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.accept_at = None,
            Err(_) => self.accept_at = Some(now + ACCEPT_PAUSE),
        }
    }

    /// Refusing the newcomer instead would let idle connections lock out the health check.
    fn admit(&mut self, mut stream: TcpStream) {
        let claim = |&slot: &usize| self.slots[slot].as_ref().map(Connection::claim_to_stay);
        let slot = (0..CONNECTIONS_MAX).min_by_key(claim).unwrap_or_default();
        let interests = Interest::READABLE | Interest::WRITABLE;
        if self.poll.registry().register(&mut stream, Token(slot), interests).is_ok() {
            self.slots[slot] = Some(Connection::new(stream));
        }
    }

    fn deliver_answers(&mut self) {
        for (question, response) in self.inquirers.iter_mut().filter_map(Inquirer::poll_answer) {
            for connection in self.slots.iter_mut().flatten() {
                if connection.handle_answer(question, &response) {
                    connection.advance(self.shows_keys);
                }
            }
        }
    }

    /// Oldest first. All who wait with the same question share one answer.
    fn ask_questions(&mut self) {
        for inquirer in &mut self.inquirers {
            let connections = self.slots.iter().flatten();
            let oldest = connections
                .filter_map(|it| Some((it.deadline, it.queued_question()?)))
                .filter(|&(_, question)| inquirer.can_take(question))
                .min_by_key(|&(deadline, _)| deadline);
            if let Some((_, question)) = oldest {
                inquirer.ask(question);
                self.slots.iter_mut().flatten().for_each(|it| it.handle_asked(question));
            }
        }
    }
}

//! One pipelined connection, which many calls share.
//!
//! A task of its own writes each request whole and reads each reply whole, in order, whether or not
//! the caller still waits. Any doubt about that order closes the connection. So no reply can reach
//! another call. Whatever is queued while the task is away goes out in one write.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep_until};

use super::desk::{Call, Desk};
use crate::client::error::Error;
use crate::client::wire::{Connection, Parser, Reply, Source, closed, io_failure, timed_out};

const UNANSWERED_MAX: usize = 4096;
const READ_BYTES: usize = 32 << 10;
/// A larger buffer is given back once it has been written.
const KEPT_BYTES_MAX: usize = 64 << 10;

/// Ends when the desk is closed and all calls are answered.
pub async fn run(desk: Arc<Desk>, lane: usize) {
    while let Some(source) = poll_fn(|cx| desk.poll_wanted(lane, cx)).await {
        let mut link = match connect(&desk, lane).await {
            Ok(connection) => Link::new(&desk, source, connection),
            Err(mut error) => {
                error.may_have_acted = false;
                desk.fail_queued(lane, Duration::ZERO, error);
                continue;
            }
        };
        let Err(error) = poll_fn(|cx| link.poll(cx)).await else { return };
        desk.note_lost_connection(lane);
        link.abandon(error);
    }
}

/// The attempt outlives the calls that time out meanwhile, for the sake of later ones.
async fn connect(desk: &Desk, lane: usize) -> Result<Connection, Error> {
    let (timeout, mut opening) = (desk.dialer.endpoint.timeout, pin!(desk.dialer.open(lane)));
    loop {
        let oldest = desk.oldest_queued(lane);
        tokio::select! {
            biased;
            result = &mut opening => return result,
            () = sleep_until((oldest.unwrap_or_else(Instant::now) + timeout).into()) => {}
        }
        desk.fail_queued(lane, timeout, timed_out(timeout));
    }
}

struct Link<'a> {
    desk: &'a Desk,
    source: Source,
    reader: Box<dyn AsyncRead + Send + Unpin>,
    input: Vec<u8>,
    input_bytes: usize,
    parser: Parser,
    heard_at: Instant,
    writer: Box<dyn AsyncWrite + Send + Unpin>,
    output: Vec<u8>,
    written_bytes: usize,
    unanswered: VecDeque<Call>,
    answers: Vec<(Call, Result<Reply, Error>)>,
    /// It may ring early, and is only then set again.
    alarm: Pin<Box<Sleep>>,
}

impl<'a> Link<'a> {
    fn new(desk: &'a Desk, source: Source, Connection { incoming, outgoing }: Connection) -> Self {
        let ((reader, mut input), now) = (incoming.into_parts(), Instant::now());
        let input_bytes = input.len();
        input.resize(READ_BYTES.max(input_bytes + 1), 0);
        Self {
            desk,
            source,
            reader,
            input,
            input_bytes,
            parser: Parser::default(),
            heard_at: now,
            writer: outgoing,
            output: Vec::new(),
            written_bytes: 0,
            unanswered: VecDeque::new(),
            answers: Vec::new(),
            alarm: Box::pin(sleep_until(now.into())),
        }
    }

    fn poll(&mut self, cx: &mut Context) -> Poll<Result<(), Error>> {
        while self.poll_replies(cx)?.is_ready() {}
        let is_last = self.poll_requests(cx)?.is_ready();
        while let Some(oldest) = self.unanswered.front() {
            ready!(self.alarm.as_mut().poll(cx));
            let since = self.time_out(oldest.started.max(self.heard_at))?;
            self.alarm.as_mut().reset((since + self.desk.dialer.endpoint.timeout).into());
        }
        if is_last { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Returns the start of the longest wait that goes on, of the connection or of a call.
    fn time_out(&mut self, silent_since: Instant) -> Result<Instant, Error> {
        let (desk, lane, timeout) =
            (self.desk, self.source.lane, self.desk.dialer.endpoint.timeout);
        let is_overdue = |started: Instant| started.elapsed() >= timeout;
        if is_overdue(silent_since) {
            return Err(timed_out(timeout));
        } else if desk.terms.is_patient {
            return Ok(silent_since);
        }
        let overdue = self.unanswered.iter_mut().take_while(|call| is_overdue(call.started));
        let overdue: Vec<_> = overdue.map(Call::give_up).collect();
        // A repair must not overtake a write that is still on its way.
        if desk.has_mender() && !overdue.is_empty() {
            self.unanswered.extend(overdue);
            return Err(timed_out(timeout));
        }
        desk.fail(overdue, timed_out(timeout).after_sending());
        desk.fail_queued(lane, timeout, timed_out(timeout));
        let awaited =
            self.unanswered.iter().find(|call| call.is_awaited()).map(|call| call.started);
        Ok(awaited.or(desk.oldest_queued(lane)).map_or(silent_since, |it| it.min(silent_since)))
    }

    /// Ready once all are written and no more will come.
    fn poll_requests(&mut self, cx: &mut Context) -> Poll<Result<(), Error>> {
        loop {
            let mut writer = Pin::new(&mut self.writer);
            while self.written_bytes < self.output.len() {
                let rest = &self.output[self.written_bytes..];
                match ready!(writer.as_mut().poll_write(cx, rest)).map_err(io_failure)? {
                    0 => return Poll::Ready(Err(closed())),
                    bytes => self.written_bytes += bytes,
                }
            }
            if !self.output.is_empty() {
                ready!(writer.poll_flush(cx)).map_err(io_failure)?;
                self.output.clear();
                self.output.shrink_to(KEPT_BYTES_MAX);
                self.written_bytes = 0;
            }
            if self.unanswered.len() >= UNANSWERED_MAX {
                return Poll::Pending;
            }
            let batch = (&mut self.output, &mut self.unanswered);
            if !ready!(self.desk.poll_take(self.source.lane, batch, cx)) {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Reads once.
    fn poll_replies(&mut self, cx: &mut Context) -> Poll<Result<(), Error>> {
        let mut room = ReadBuf::new(&mut self.input[self.input_bytes..]);
        ready!(Pin::new(&mut self.reader).poll_read(cx, &mut room)).map_err(io_failure)?;
        match room.filled().len() {
            0 => return Poll::Ready(Err(closed())),
            bytes => self.input_bytes += bytes,
        }
        self.heard_at = Instant::now();
        let parsed = self.parse();
        self.desk.deliver(&mut self.answers, self.heard_at);
        Poll::Ready(parsed)
    }

    fn parse(&mut self) -> Result<(), Error> {
        let (mut rest, budget) =
            (&self.input[..self.input_bytes], self.desk.terms.budget.as_deref());
        while !rest.is_empty() {
            let unasked = || Error::unavailable("the server sent what nobody asked for");
            let verb = self.unanswered.front().ok_or_else(unasked)?.verb;
            let Some(mut answer) = self.parser.next(verb, &mut rest, budget)? else { break };
            if let Ok(reply) = &mut answer {
                (reply.token.source, reply.token_offset) =
                    (self.source, self.desk.standing.token_offset);
            }
            self.answers.extend(self.unanswered.pop_front().map(|call| (call, answer)));
            if self.parser.is_out_of_step {
                return Err(Error::unavailable("the connection was closed after a refused store"));
            }
        }
        let used_bytes = self.input_bytes - rest.len();
        self.input.copy_within(used_bytes..self.input_bytes, 0);
        self.input_bytes -= used_bytes;
        Ok(())
    }

    fn abandon(self, error: Error) {
        let Self { desk, mut reader, mut writer, unanswered, .. } = self;
        if desk.has_mender() && !unanswered.is_empty() {
            // A server runs what it has received before it closes its side too.
            desk.standing.arrears.add_stray(async move {
                let mut sink = tokio::io::sink();
                let _ = tokio::join!(writer.shutdown(), tokio::io::copy(&mut reader, &mut sink));
            });
        }
        desk.fail(unanswered.into(), error.after_sending());
    }
}

//! One pipelined connection, which many calls share.
//!
//! A task of its own writes each request whole and reads each reply whole, in order, whether or not
//! the caller still waits. Any doubt about that order closes the connection. So no reply can reach
//! another call.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use super::dialer::Dialer;
use crate::client::error::Error;
use crate::client::wire::{
    Command, Connection, Incoming, Reply, Source, Status, Token, Verb, in_time, io_failure,
};

/// Further calls wait for room, within their timeout.
const QUEUED_MAX: usize = 1024;
const UNANSWERED_MAX: usize = 4096;
const BUFFER_BYTES: usize = 16 << 10;

/// The outer error is the connection's, and the inner one the server's answer.
pub type Outcome = Result<Result<Reply, Error>, Error>;
type Caller = oneshot::Sender<Outcome>;

/// The task ends when all clones are dropped.
#[derive(Clone)]
pub struct Link(mpsc::Sender<(Command, Caller)>);

impl Link {
    pub fn start(runtime: &Handle, dialer: Arc<Dialer>, lane: usize) -> Self {
        let (sender, queue) = mpsc::channel(QUEUED_MAX);
        runtime.spawn(run(dialer, lane, queue));
        Self(sender)
    }

    /// The command is skipped if the ticket is dropped before its turn.
    pub async fn submit(&self, command: Command) -> Result<Ticket, Error> {
        let (caller, outcome) = oneshot::channel();
        match self.0.try_send((command, caller)) {
            Ok(()) => {}
            Err(TrySendError::Full(call)) => self.0.send(call).await.map_err(|_| stopped())?,
            Err(TrySendError::Closed(_)) => return Err(stopped()),
        }
        Ok(Ticket(outcome))
    }
}

pub struct Ticket(oneshot::Receiver<Outcome>);

impl Ticket {
    pub async fn outcome(&mut self) -> Outcome {
        (&mut self.0).await.map_err(|_| stopped().after_sending())?
    }
}

fn stopped() -> Error {
    Error::unavailable("the client's runtime has stopped")
}

async fn run(dialer: Arc<Dialer>, lane: usize, mut queue: mpsc::Receiver<(Command, Caller)>) {
    let (timeout, mut source) = (dialer.endpoint.timeout, Source { lane, generation: 0 });
    while let Some(first) = queue.recv().await {
        if first.1.is_closed() {
            continue;
        }
        let Connection { mut incoming, outgoing } = match dialer.open(lane).await {
            Ok(connection) => connection,
            Err(mut error) => {
                error.may_have_acted = false;
                let queued = std::iter::from_fn(|| queue.try_recv().ok()).take(QUEUED_MAX);
                for (_, caller) in [first].into_iter().chain(queued) {
                    let _ = caller.send(Err(error.clone()));
                }
                continue;
            }
        };
        source.generation += 1;
        let (sent, mut unanswered) = mpsc::channel(UNANSWERED_MAX);
        let (mut first, mut oldest) = (Some(first), None);
        let error = tokio::select! {
            biased;
            error = read(timeout, source, &mut incoming, &mut unanswered, &mut oldest) => error,
            result = write(source, outgoing, &mut first, &mut queue, &sent) => match result {
                Ok(()) => return,
                Err(error) => error,
            },
        };
        if let Some((_, caller)) = first {
            let _ = caller.send(Err(error.clone()));
        }
        for (_, caller) in
            oldest.into_iter().chain(std::iter::from_fn(|| unanswered.try_recv().ok()))
        {
            let _ = caller.send(Err(error.clone().after_sending()));
        }
    }
}

/// Whatever is queued while a write is under way goes out in the next one.
async fn write(
    source: Source,
    outgoing: impl AsyncWrite + Unpin,
    next: &mut Option<(Command, Caller)>,
    queue: &mut mpsc::Receiver<(Command, Caller)>,
    sent: &mpsc::Sender<(Verb, Caller)>,
) -> Result<(), Error> {
    let mut outgoing = BufWriter::with_capacity(BUFFER_BYTES, outgoing);
    loop {
        if next.is_none() || sent.capacity() == 0 {
            outgoing.flush().await.map_err(io_failure)?;
        }
        let Ok(place) = sent.reserve().await else { return Ok(()) };
        let Some((command, caller)) =
            (if next.is_some() { next.take() } else { queue.recv().await })
        else {
            return Ok(());
        };
        if command.only_on.is_some_and(|only| only != source) {
            let _ = caller.send(Ok(Ok(Reply { status: Status::Declined, ..Reply::default() })));
        } else if !caller.is_closed() {
            place.send((command.verb, caller));
            outgoing.write_all(&command.bytes).await.map_err(io_failure)?;
        }
        *next = queue.try_recv().ok();
    }
}

/// Returns when the connection can no longer be used. `oldest` is the call being answered.
async fn read(
    timeout: Duration,
    source: Source,
    incoming: &mut Incoming,
    unanswered: &mut mpsc::Receiver<(Verb, Caller)>,
    oldest: &mut Option<(Verb, Caller)>,
) -> Error {
    loop {
        *oldest = tokio::select! {
            biased;
            call = unanswered.recv() => call,
            arrival = incoming.arrival() => match arrival {
                Ok(()) => unanswered.try_recv().ok(),
                Err(error) => return error,
            },
        };
        let Some((verb, _)) = *oldest else {
            return Error::unavailable("the server sent what nobody asked for");
        };
        let answer = match in_time(timeout, incoming.reply(verb)).await {
            Err(error) if error.is_outage() || !is_error_line(incoming.last_line()) => {
                return error;
            }
            Err(refusal) => Err(refusal),
            Ok(reply) => Ok(Reply { token: Token { source, ..reply.token }, ..reply }),
        };
        // A server that did not understand a store may run its value as a command.
        let is_in_step = answer.is_ok()
            || verb != Verb::Store
            || incoming.last_line().starts_with(b"SERVER_ERROR");
        if let Some((_, caller)) = oldest.take() {
            let _ = caller.send(Ok(answer));
        }
        if !is_in_step {
            return Error::unavailable("the connection was closed after a refused store");
        }
    }
}

/// A failure of TLS is a refusal too, but no answer.
fn is_error_line(line: &[u8]) -> bool {
    ["ERROR", "CLIENT_ERROR", "SERVER_ERROR"].iter().any(|it| line.starts_with(it.as_bytes()))
}

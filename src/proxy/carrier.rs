//! Requests on keys that have a near cache or encryption.

use std::pin::Pin;

use super::answer;
use super::order::Order;
use crate::client::cipher::{Cipher, OVERHEAD_BYTES};
use crate::client::errand::Errand;
use crate::client::near::{Copy, Found};
use crate::client::wire::{Budget, Reply, Status as NodeStatus};
use crate::client::{Client, Error, Raw, Recaller, Ticket};
use crate::protocol::op::{Delete, Get, Op, Outcome, Put, PutMode, Status};
use crate::protocol::time::Deadline;
use crate::protocol::words::{Words, push_number, unsigned};
use crate::protocol::{Request, Style};

/// The binary protocol has a status for `non-numeric`.
const NO_COUNTERS: &[u8] =
    b"CLIENT_ERROR cannot increment or decrement an encrypted, non-numeric value";
const NO_APPENDS: &[u8] = b"CLIENT_ERROR cannot append or prepend to an encrypted value";
/// A hit's reply is usually allocated once: for its key, this much more of its line, and a small value.
const LINE_BYTES: usize = 32;
const SMALL_VALUE_BYTES: usize = 512;

/// Carries one order. For a plain key that is the client's own relay.
pub struct Carrier<'a> {
    pub pool: &'a Client,
    pub order: Order<'a>,
    pub budget: &'a Budget,
}

/// An order that [`Carrier::finish`] can take to its end.
pub enum Started {
    Sent(Ticket),
    Fetching(Pin<Box<dyn Future<Output = Found> + Send>>),
}

impl Carrier<'_> {
    /// The reply, if it needs no node. Otherwise the order is under way, or is `None` for [`Self::carry`].
    pub fn start(&self) -> Result<Reply, Option<Started>> {
        if let Some(recaller) = self.recaller() {
            let fetching =
                || Some(Started::Fetching(Box::pin(recaller.fetch(self.order.key.bytes))));
            let hit = recaller.read_copy(|copy| self.hit(&recaller, copy));
            return Ok(self.opened(hit.ok_or_else(fetching)?));
        } else if let Some(refusal) = self.refusal() {
            return Ok(refusal);
        }
        let sealed = self.sealed().map_err(|_| None)?;
        Err(self.pool.try_relay(&self.with_value(&sealed)).map(Started::Sent))
    }

    /// After an error, [`Self::carry`] goes on with it.
    pub async fn finish(&self, started: &mut Started) -> Result<Reply, Option<Error>> {
        let found = match started {
            Started::Fetching(fetch) => fetch.await,
            Started::Sent(ticket) => {
                let reply = ticket.await?;
                if self.order.effect().is_write() {
                    self.pool.recaller(self.order.key.bytes).inspect(|it| it.forget());
                }
                return Ok(self.checked(reply).await);
            }
        };
        match (found, self.recaller()) {
            (Found::Copy(copy), Some(recaller)) => Ok(self.opened(self.hit(&recaller, &copy))),
            (Found::Missing, _) => Ok(self.miss()),
            (Found::Failed(error), _) => Err(Some(error)),
            _ => Err(None),
        }
    }

    /// Asks the nodes. `failure` is that of an attempt on the key's first owner.
    pub async fn carry(&self, failure: Option<Error>) -> Result<Reply, Error> {
        let sealed = self.sealed()?;
        let reply = self.pool.relay(&self.with_value(&sealed), failure).await?;
        Ok(self.checked(reply).await)
    }

    fn refusal(&self) -> Option<Reply> {
        let line = match self.order.request.op {
            Op::Count(_) => NO_COUNTERS,
            Op::Put(Put { mode: PutMode::Append | PutMode::Prepend, .. }) => NO_APPENDS,
            _ => return None,
        };
        self.cipher().map(|_| reply_of(NodeStatus::Declined, line, b""))
    }

    /// The value for the nodes, if that is not the client's.
    fn sealed(&self) -> Result<Option<Vec<u8>>, Error> {
        let (Op::Put(put), Some(cipher)) = (self.order.request.op, self.cipher()) else {
            return Ok(None);
        };
        cipher.seal(self.order.key.bytes, self.order.request.value, put.flags).map(Some)
    }

    fn with_value<'a>(&'a self, sealed: &'a Option<Vec<u8>>) -> Order<'a> {
        let value = sealed.as_deref().unwrap_or(self.order.request.value);
        Order { request: Request { value, ..self.order.request }, ..self.order }
    }

    /// An item that fails its check is removed if it stands in the way of a lease.
    async fn checked(&self, reply: Reply) -> Reply {
        let has_lease = self.cipher().is_some()
            && reply.is_done()
            && matches!(self.order.request.style, Style::Meta { .. })
            && (matches!(self.order.request.op, Op::Get(Get { create: Some(_), .. }))
                || Words(reply.line()).any(|word| word == b"W"));
        match self.opened(reply) {
            miss if has_lease && !miss.is_done() => Box::pin(self.ask_anew()).await.unwrap_or(miss),
            reply => reply,
        }
    }

    async fn ask_anew(&self) -> Result<Reply, Error> {
        let (op, style) = (Op::Delete(Delete::default()), Style::Line { noreply: false });
        let request = Request { op, style, echo: b"", ..self.order.request };
        self.pool.relay(&Order { request, ..self.order }, None).await?;
        self.pool.relay(&self.order, None).await.map(|reply| self.opened(reply))
    }

    fn cipher(&self) -> Option<&Cipher> {
        self.pool.cipher_of(self.order.key.bytes)
    }

    /// Only for a read that has no effect, and shows nothing that a copy lacks.
    fn recaller(&self) -> Option<Recaller<'_>> {
        let Request { op, style, echo, .. } = self.order.request;
        let is_plain = match (op, style) {
            (Op::Get(get), Style::Values { with_cas, .. }) => !with_cas && get.touch.is_none(),
            (Op::Get(_), Style::Meta { .. }) => Words(echo).all(|it| b"fkqstvO".contains(&it[0])),
            _ => false,
        };
        self.pool.recaller(self.order.key.bytes).filter(|_| is_plain)
    }

    fn hit(&self, recaller: &Recaller, copy: &Copy) -> Reply {
        let Raw { bytes, flags } = &copy.value;
        let small_bytes = bytes.len().min(SMALL_VALUE_BYTES);
        let mut line = Vec::with_capacity(self.order.key.bytes.len() + LINE_BYTES + small_bytes);
        let ttl_secs = recaller.ttl_secs(copy).and_then(|secs| secs.try_into().ok());
        let outcome = Outcome {
            flags: *flags,
            value_bytes: bytes.len() as u32,
            deadline: ttl_secs.map_or(Deadline::NEVER, Deadline),
            ..Outcome::default()
        };
        let value = if self.word(&mut line, outcome) { &bytes[..] } else { b"" };
        let room = self.budget.room_if_plenty(value.len());
        let line_bytes = line.len() as u16;
        let kept = if room.is_refused() { b"" } else { value };
        line.reserve_exact(kept.len());
        line.extend_from_slice(kept);
        let (status, value_bytes) = (NodeStatus::Done, value.len() as u64);
        let value = Raw { bytes: line, flags: 0 };
        Reply { status, value, value_bytes, line_bytes, room, ..Reply::default() }
    }

    fn miss(&self) -> Reply {
        let mut line = Vec::new();
        match self.order.request.style {
            Style::Meta { .. } => _ = self.word(&mut line, Status::NotFound.into()),
            _ => line.extend_from_slice(b"END"),
        }
        reply_of(NodeStatus::Missing, line.trim_ascii_end(), b"")
    }

    /// As a node would, to which nothing is quiet. Returns whether a value follows.
    fn word(&self, line: &mut Vec<u8>, outcome: Outcome) -> bool {
        let mut request = self.order.request;
        if let Style::Meta { quiet, .. } = &mut request.style {
            *quiet = false;
        }
        answer::outcome(line, &request, outcome)
    }

    /// With the value and the sizes that its writer gave.
    fn opened(&self, reply: Reply) -> Reply {
        let Some(cipher) = self.cipher().filter(|_| reply.is_done() && !reply.room.is_refused())
        else {
            return reply;
        };
        let words = Words(reply.line());
        let letter = |letter: &[u8]| words.clone().skip(1).find_map(|it| it.strip_prefix(letter));
        let (size_at, flags) = match words.clone().next() {
            Some(b"VALUE") => (Some(3), words.clone().nth(2)),
            Some(b"VA") => (Some(1), letter(b"f")),
            Some(b"HD") => (None, None),
            _ => return reply,
        };
        let is_meta = size_at != Some(3);
        let has = |mark: &[u8]| letter(mark) == Some(b"");
        let is_placeholder = matches!(self.order.request.style, Style::Meta { .. })
            && (has(b"W") || has(b"Z"))
            && !has(b"X")
            && flags.is_none_or(|it| it == b"0");
        let value = match size_at {
            Some(_) if reply.payload().is_empty() && is_placeholder => return reply,
            Some(_) if reply.payload().is_empty() => None,
            Some(_) => cipher.open(self.order.key.bytes, reply.payload(), flags.and_then(unsigned)),
            None => Some(Raw::default()),
        };
        let Some(Raw { bytes, .. }) = value else { return self.miss() };
        let mut line = Vec::with_capacity(reply.line().len());
        for (at, word) in words.enumerate() {
            line.extend_from_slice(if at == 0 { b"" } else { b" " });
            match word.strip_prefix(b"s").and_then(unsigned::<usize>).filter(|_| is_meta) {
                _ if Some(at) == size_at => push_number(&mut line, bytes.len()),
                Some(size) => {
                    line.push(b's');
                    push_number(&mut line, size.saturating_sub(OVERHEAD_BYTES));
                }
                None => line.extend_from_slice(word),
            }
        }
        let Reply { value, value_bytes, line_bytes, .. } = reply_of(reply.status, &line, &bytes);
        Reply { value, value_bytes, line_bytes, ..reply }
    }
}

fn reply_of(status: NodeStatus, line: &[u8], value: &[u8]) -> Reply {
    Reply {
        status,
        value: Raw { bytes: [line, b"\r\n", value].concat(), flags: 0 },
        value_bytes: value.len() as u64,
        line_bytes: line.len() as u16 + 2,
        ..Reply::default()
    }
}

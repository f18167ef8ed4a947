//! Requests on keys that have a near cache or encryption.

use super::answer;
use super::order::Order;
use crate::client::cipher::{Cipher, OVERHEAD_BYTES};
use crate::client::near::{Copy, Found};
use crate::client::wire::{Budget, Reply, Room, Status as NodeStatus};
use crate::client::{Client, Error, Raw, Recaller};
use crate::protocol::op::{Op, Outcome, Put, PutMode, Status};
use crate::protocol::time::Deadline;
use crate::protocol::words::{Words, push_number, unsigned};
use crate::protocol::{Request, Style};

/// The binary protocol has a status for `non-numeric`.
const NO_COUNTERS: &[u8] =
    b"CLIENT_ERROR cannot increment or decrement an encrypted, non-numeric value";
const NO_APPENDS: &[u8] = b"CLIENT_ERROR cannot append or prepend to an encrypted value";

/// Carries one order. It is the same as the client's own relay for a plain key.
pub struct Carrier<'a> {
    pub pool: &'a Client,
    pub order: Order<'a>,
    pub budget: &'a Budget,
}

impl Carrier<'_> {
    /// The reply, if the near cache has it.
    pub fn recall(&self) -> Option<Reply> {
        let recaller = self.recaller()?;
        Some(self.opened(self.hit(&recaller, &*recaller.copy()?)))
    }

    /// `failure` is that of an attempt on the key's first owner.
    pub async fn carry(&self, mut failure: Option<Error>) -> Result<Reply, Error> {
        if let Some(recaller) = self.recaller().filter(|_| failure.is_none()) {
            let found = match recaller.copy() {
                Some(copy) => Found::Copy(copy),
                None => recaller.fetch(self.order.key.bytes).await,
            };
            match found {
                Found::Copy(copy) => return Ok(self.opened(self.hit(&recaller, &copy))),
                Found::Missing => return Ok(self.miss()),
                Found::Failed(error) => failure = Some(error),
                Found::Unknown => {}
            }
        }
        let (mut order, sealed) = (self.order, self.cipher());
        let sealed = match (sealed, order.request.op) {
            (Some(_), Op::Count(_)) => return Ok(reply_of(NodeStatus::Declined, NO_COUNTERS, b"")),
            (Some(_), Op::Put(Put { mode: PutMode::Append | PutMode::Prepend, .. })) => {
                return Ok(reply_of(NodeStatus::Declined, NO_APPENDS, b""));
            }
            (Some(cipher), Op::Put(put)) => {
                Some(cipher.seal(order.key.bytes, order.request.value, put.flags)?)
            }
            _ => None,
        };
        order.request.value = sealed.as_deref().unwrap_or(order.request.value);
        self.pool.relay(&order, failure).await.map(|reply| self.opened(reply))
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
        let (Raw { bytes, flags }, mut line) = (&copy.value, Vec::new());
        let ttl_secs = recaller.ttl_secs(copy).and_then(|secs| secs.try_into().ok());
        let outcome = Outcome {
            flags: *flags,
            value_bytes: bytes.len() as u32,
            deadline: ttl_secs.map_or(Deadline::NEVER, Deadline),
            ..Outcome::default()
        };
        let value = if self.word(&mut line, outcome) { &bytes[..] } else { b"" };
        let room = match self.order.may_shed {
            true => self.budget.room_if_plenty(value.len()),
            false => Room::Unneeded,
        };
        let kept = if room.is_refused() { b"" } else { value };
        let reply = reply_of(NodeStatus::Done, line.trim_ascii_end(), kept);
        Reply { value_bytes: value.len() as u64, room, ..reply }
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
        let is_lease = is_meta && [b"W", b"Z", b"X"].iter().any(|it| letter(*it) == Some(b""));
        let value = match size_at {
            Some(_) if is_lease && reply.payload().is_empty() => return reply,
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

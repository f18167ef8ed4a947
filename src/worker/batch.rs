//! All that one core asks of one shard in a tick. The same box comes back with the replies.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::hot::{Errand, LocalCopy};
use super::order::Ticket;
use super::output::Output;
use super::tasks::Task;
use super::tenants::SpaceId;
use crate::protocol::op::{Get, Op, Put, PutMode};
use crate::protocol::time::Clock;
use crate::protocol::{Request, Style};
use crate::stats::latency::{CommandCounts, command_of};
use crate::store::Pin;

#[derive(Default)]
pub struct Batch {
    pub origin: usize,
    pub space: SpaceId,
    /// When its origin woke for the tick that filled it.
    pub started_at: Duration,
    /// The origin's name for this batch.
    pub flight: u32,
    /// Absent if the batch is the only one of its tick, and for the origin's own shard.
    pub ticket: Option<Arc<Ticket>>,
    pub clock: Clock,
    pub requests: Requests,
    /// The descriptor of each entry's connection, only while someone watches.
    pub senders: Vec<i32>,
    /// Loans that have ended.
    pub pins: Vec<Pin>,
    pub errands: Vec<Errand>,
    /// The places on the board of the hot keys that the batch writes.
    pub hot_writes: Vec<u8>,
    pub replies: Output,
    /// Where in `replies` each entry's reply ends. Its length is how far the owner has come.
    pub reply_ends: Vec<u32>,
}

#[derive(Default)]
pub struct Requests {
    pub entries: Vec<Entry>,
    details: Vec<Detail>,
    /// Key, echo and value of each entry.
    bytes: Vec<u8>,
    /// Input buffers that hold one large value each, moved here rather than copied.
    pub frames: Vec<Vec<u8>>,
    pub tasks: Vec<Task>,
    copies: Vec<Arc<LocalCopy>>,
    /// Of the entries with a detail.
    commands: CommandCounts,
    literals: usize,
}

#[derive(Clone, Copy)]
pub struct Entry {
    at: u32,
    /// Of the key, or of a literal.
    bytes: u16,
    /// Counts from 1. With a copy, the entry does not touch the store.
    copy: u16,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Get {
        with_cas: bool,
        last: bool,
    },
    Request {
        detail: u16,
    },
    /// A fixed reply that has to wait its turn.
    Literal,
    Task {
        index: u16,
    },
}

struct Detail {
    op: Op,
    style: Style,
    echo_bytes: u16,
    frame: Option<u16>,
    value: Range<u32>,
}

impl Requests {
    #[inline]
    pub fn push(&mut self, bytes: &[u8], kind: Kind) {
        self.entries.push(Entry {
            at: self.bytes.len() as u32,
            bytes: bytes.len() as u16,
            copy: 0,
            kind,
        });
        self.bytes.extend_from_slice(bytes);
    }

    /// With `value_in_frame`, the value is not copied, and the caller pushes its frame next.
    #[inline]
    pub fn push_request(&mut self, request: &Request, value_in_frame: Option<usize>) {
        self.push(request.key, Kind::Request { detail: self.details.len() as u16 });
        self.commands[command_of(&request.op)] += 1;
        if !request.echo.is_empty() {
            self.bytes.extend_from_slice(request.echo);
        }
        let value_at = value_in_frame.unwrap_or(self.bytes.len()) as u32;
        if value_in_frame.is_none() {
            self.bytes.extend_from_slice(request.value);
        }
        self.details.push(Detail {
            op: request.op,
            style: request.style,
            echo_bytes: request.echo.len() as u16,
            frame: value_in_frame.map(|_| self.frames.len() as u16),
            value: value_at..value_at + request.value.len() as u32,
        });
    }

    pub fn push_literal(&mut self, text: &[u8]) {
        self.push(text, Kind::Literal);
        self.literals += 1;
    }

    #[inline]
    pub fn key_count(&self) -> usize {
        self.entries.len() - self.literals - self.tasks.len()
    }

    #[inline]
    pub fn commands(&self) -> CommandCounts {
        let mut commands = self.commands;
        commands[0] += (self.key_count() - self.details.len()) as u16;
        commands
    }

    pub fn answer_last_from(&mut self, copy: Arc<LocalCopy>) {
        self.copies.push(copy);
        self.entries.last_mut().expect("an entry was pushed").copy = self.copies.len() as u16;
    }

    #[inline]
    pub fn copy(&self, entry: Entry) -> Option<&LocalCopy> {
        entry.copy.checked_sub(1).map(|index| &*self.copies[usize::from(index)])
    }

    pub fn push_task(&mut self, task: Task) {
        self.push(b"", Kind::Task { index: self.tasks.len() as u16 });
        self.tasks.push(task);
    }

    #[inline]
    pub fn key(&self, entry: Entry) -> &[u8] {
        &self.bytes[entry.at as usize..][..usize::from(entry.bytes)]
    }

    #[inline]
    pub fn request(&self, entry: Entry) -> Request<'_> {
        let detail = match entry.kind {
            Kind::Request { detail } => detail,
            Kind::Get { with_cas, last } => {
                let (op, style) = (Op::Get(Get::default()), Style::Values { with_cas, last });
                return Request { key: self.key(entry), value: b"", echo: b"", op, style };
            }
            Kind::Literal | Kind::Task { .. } => unreachable!("the entry has no key"),
        };
        let Detail { op, style, echo_bytes, frame, ref value } = self.details[usize::from(detail)];
        let (key, rest) = self.bytes[entry.at as usize..].split_at(entry.bytes.into());
        let holder = frame.map_or(&self.bytes, |frame| &self.frames[usize::from(frame)]);
        let value = &holder[value.start as usize..value.end as usize];
        Request { key, value, echo: &rest[..usize::from(echo_bytes)], op, style }
    }

    /// The arguments of a `set`, and its `noreply`.
    #[inline(always)]
    pub fn text_set(&self, entry: Entry) -> Option<(&Put, &[u8], bool)> {
        let Kind::Request { detail } = entry.kind else { return None };
        match &self.details[usize::from(detail)] {
            Detail {
                op: Op::Put(put), style: Style::Line { noreply }, frame: None, value, ..
            } if put.mode == PutMode::Set => {
                Some((put, &self.bytes[value.start as usize..value.end as usize], *noreply))
            }
            _ => None,
        }
    }
}

impl Batch {
    #[inline]
    pub fn reply_range(&self, index: usize) -> Range<usize> {
        let start = index.checked_sub(1).map_or(0, |previous| self.reply_ends[previous]);
        start as usize..self.reply_ends[index] as usize
    }

    pub fn is_answered(&self) -> bool {
        self.reply_ends.len() == self.requests.entries.len()
    }

    /// The heap memory that an empty batch would keep.
    pub fn capacity_bytes(&self) -> usize {
        let Requests { entries, details, bytes, .. } = &self.requests;
        entries.capacity() * (size_of::<Entry>() + size_of::<u32>())
            + details.capacity() * size_of::<Detail>()
            + bytes.capacity()
            + self.replies.capacity_bytes()
    }

    pub fn clear(&mut self) {
        let Requests { entries, details, bytes, frames, tasks, copies, commands, literals } =
            &mut self.requests;
        (*commands, *literals) = Default::default();
        entries.clear();
        details.clear();
        bytes.clear();
        frames.clear();
        tasks.clear();
        copies.clear();
        self.ticket = None;
        self.senders = Vec::new();
        self.replies.clear();
        self.reply_ends.clear();
    }
}

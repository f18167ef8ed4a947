//! All that one core asks of one shard in a tick. The same box comes back with the replies.

use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;

use super::fetch::{Asker, DiskNote, Fetch};
use super::hub::Ticketed;
use super::mailbox::Letter;
use super::order::Ticket;
use super::output::{Output, SpaceId};
use super::task::Task;
use crate::protocol::op::Op;
use crate::protocol::time::Clock;
use crate::protocol::{Form, Read, Request, Style};
use crate::store::{Pin, Reservation, Whereabouts};

pub type Parcel = Box<Letter<Batch>>;

#[derive(Default)]
pub struct Batch {
    pub origin: usize,
    pub space: SpaceId,
    /// The origin's name for this batch.
    pub flight: u32,
    /// Absent if the batch is the only one of its tick, and its origin could claim the shard.
    pub ticket: Option<Arc<Ticket>>,
    pub clock: Clock,
    /// How much of the values the shard may copy into the replies. It lends the rest.
    pub copy_bytes_left: usize,
    /// The millisecond since which an entry has waited for memory.
    pub starved_since: Option<u64>,
    pub requests: Requests,
    /// The descriptor of each entry's connection, only while someone watches.
    pub senders: Vec<i32>,
    /// Loans that have ended.
    pub pins: Vec<Pin>,
    pub disk_notes: Vec<DiskNote>,
    /// The answer to each [`DiskNote::Search`].
    pub whereabouts: Vec<(Asker, Whereabouts)>,
    /// The entries whose values are on flash, in their order. Those have no reply in `replies`.
    pub fetches: Vec<(usize, Option<Fetch>)>,
    /// The answer to each [`Upload::Reserve`], with its tag.
    pub reservations: Vec<(u32, Option<Reservation>)>,
    pub replies: Output,
    /// Where in `replies` each entry's reply ends. Its length is how far the shard has come.
    pub reply_ends: Vec<u32>,
}

#[derive(Default)]
pub struct Requests {
    pub entries: Vec<Entry>,
    details: Vec<Detail>,
    /// Key, echo and value of each entry.
    bytes: Vec<u8>,
    /// Parts of input buffers that end with a large value, which is not copied.
    pub frames: Vec<BytesMut>,
    pub tasks: Vec<Task>,
    pub uploads: Vec<Upload>,
    /// Entries that stand for no key of a client.
    keyless: usize,
}

#[derive(Clone, Copy)]
pub struct Entry {
    at: u32,
    /// Of the key, or of a literal.
    bytes: u16,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Read(Form),
    Request {
        detail: u16,
    },
    Upload {
        detail: u16,
        index: u16,
    },
    /// A fixed reply that has to wait its turn.
    Literal,
    Task {
        index: u16,
    },
}

/// The two requests of a write whose value is received straight into the arena.
pub enum Upload {
    /// It has a reply only if it is refused.
    Reserve { value_bytes: usize, tag: u32 },
    /// The request's own value is the front, which the reservation had no place for.
    Commit(Reservation),
}

struct Detail {
    op: Op,
    style: Style,
    echo_bytes: u16,
    frame: Option<u16>,
    value: Range<u32>,
}

impl Requests {
    #[inline(always)]
    fn push(&mut self, bytes: &[u8], kind: Kind) {
        self.entries.push(Entry { at: self.bytes.len() as u32, bytes: bytes.len() as u16, kind });
        self.bytes.extend_from_slice(bytes);
    }

    #[inline(always)]
    pub fn push_read(&mut self, read: &Read) {
        self.push(read.key, Kind::Read(read.form));
        if !read.echo.is_empty() {
            self.bytes.extend_from_slice(read.echo);
        }
    }

    /// With `value_in_frame`, the value is not copied, and the caller pushes its frame next.
    #[inline(always)]
    pub fn push_request(&mut self, request: &Request, value_in_frame: Option<usize>) {
        self.push(request.key, Kind::Request { detail: self.details.len() as u16 });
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

    pub fn push_upload(&mut self, request: &Request, upload: Upload) {
        let (detail, index) = (self.details.len() as u16, self.uploads.len() as u16);
        self.push_request(request, None);
        self.entries.last_mut().expect("it was just pushed").kind = Kind::Upload { detail, index };
        self.keyless += usize::from(matches!(upload, Upload::Reserve { .. }));
        self.uploads.push(upload);
    }

    pub fn push_literal(&mut self, text: &[u8]) {
        self.push(text, Kind::Literal);
        self.keyless += 1;
    }

    pub fn push_task(&mut self, task: Task) {
        self.push(b"", Kind::Task { index: self.tasks.len() as u16 });
        self.tasks.push(task);
        self.keyless += 1;
    }

    #[inline]
    pub fn key_count(&self) -> usize {
        self.entries.len() - self.keyless
    }

    #[inline]
    pub fn key(&self, entry: Entry) -> &[u8] {
        &self.bytes[entry.at as usize..][..usize::from(entry.bytes)]
    }

    #[inline(always)]
    pub fn read(&self, entry: Entry, form: Form) -> Read<'_> {
        let (key, rest) = self.bytes[entry.at as usize..].split_at(entry.bytes.into());
        Read { key, echo: &rest[..form.echo_bytes()], form }
    }

    #[inline(always)]
    pub fn op(&self, detail: u16) -> (&Op, Style, &[u8]) {
        let Detail { op, style, frame, value, .. } = &self.details[usize::from(detail)];
        let holder: &[u8] = frame.map_or(&self.bytes, |frame| &self.frames[usize::from(frame)]);
        (op, *style, &holder[value.start as usize..value.end as usize])
    }

    #[inline]
    pub fn request(&self, entry: Entry) -> Request<'_> {
        let detail = match entry.kind {
            Kind::Request { detail } | Kind::Upload { detail, .. } => detail,
            Kind::Read(form) => return self.read(entry, form).request(),
            Kind::Literal | Kind::Task { .. } => unreachable!("the entry has no key"),
        };
        let (&op, style, value) = self.op(detail);
        let (key, rest) = self.bytes[entry.at as usize..].split_at(entry.bytes.into());
        let echo = &rest[..usize::from(self.details[usize::from(detail)].echo_bytes)];
        Request { key, value, echo, op, style }
    }
}

impl Ticketed for Batch {
    #[inline]
    fn ticket(&self) -> Option<&Ticket> {
        self.ticket.as_deref()
    }
}

impl Batch {
    /// The origin of a batch that no core has sent. It is dropped once it has run.
    pub const NO_CORE: usize = usize::MAX;

    /// Where in `replies` those of these entries are.
    #[inline]
    pub fn reply_range(&self, entries: Range<usize>) -> Range<usize> {
        let start = entries.start.checked_sub(1).map_or(0, |previous| self.reply_ends[previous]);
        start as usize..self.reply_ends[entries.end - 1] as usize
    }

    /// The heap memory that an empty batch would keep.
    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        let Requests { entries, details, bytes, .. } = &self.requests;
        entries.capacity() * (size_of::<Entry>() + size_of::<u32>())
            + details.capacity() * size_of::<Detail>()
            + bytes.capacity()
            + self.replies.capacity_bytes()
    }

    /// Its frames and reservations have been taken.
    #[inline]
    pub fn clear(&mut self) {
        let Requests { entries, details, bytes, tasks, uploads, keyless, .. } = &mut self.requests;
        entries.clear();
        details.clear();
        bytes.clear();
        tasks.clear();
        uploads.clear();
        (*keyless, self.ticket, self.starved_since) = Default::default();
        self.senders = Vec::new();
        if !self.fetches.is_empty() {
            self.fetches = Vec::new();
        }
        self.replies.clear();
        self.reply_ends.clear();
    }
}

//! One client.

use std::sync::Arc;

use super::affinity::Affinity;
use super::backlog::Backlog;
use super::late::Late;
use super::queue::Queue;
use super::upload::Upload;
use crate::exchange::{Output, SpaceId, Subscription};
use crate::protocol::Decoder;
use crate::stats::ConnectionReport;

/// No request is started while this many bytes of earlier ones are under way.
const REQUEST_BYTES_MAX: usize = 256 << 10;
/// Nor while this much is waiting for the client to read it, or is expected to.
const UNSENT_BYTES_MAX: usize = 256 << 10;
/// So many requests may be under way however large their replies.
const WINDOW_MIN: u32 = 16;
/// Nothing is read while this many bytes of whole commands are waiting.
const BACKLOG_BYTES_MAX: usize = 64 << 10;

/// Stands in for all three while memory is tight. A longer command needs room.
pub const SMALL_BYTES: usize = 8 << 10;
const TIGHT_REQUESTS_MAX: u32 = 32;
/// A client makes progress each time it moves this part of what it holds, or this much.
const PROGRESS_DIVISOR: usize = 32;
const PROGRESS_BYTES_MAX: usize = 64 << 10;

/// Where a connection came from.
#[derive(Debug, Clone, Copy, Default)]
pub struct Origin {
    /// An index into the configuration's listeners.
    pub listener: usize,
    pub peer: Option<std::net::SocketAddr>,
    /// Names the connection in `stats conns` and `watch`.
    pub fd: i32,
}

/// Why a connection starts no further command.
#[derive(Default, Clone, Copy, PartialEq)]
pub enum Hold {
    #[default]
    None,
    /// For one that is answered once all before it are.
    Command,
    /// For good. Its input is dropped.
    Watch,
}

/// How far the room for a long command has come.
#[derive(Default)]
pub enum Arrival {
    #[default]
    NeedsNone,
    /// It is asked for in the next tick, unless the command is whole by then.
    Lacking,
    /// The connection is not read meanwhile.
    Waiting,
    /// The backlog may grow to `room_bytes`.
    OnHeap,
    /// The value's shard has been asked for a place.
    Reserving,
    InArena(Box<Upload>),
}

#[derive(Default)]
pub struct Connection {
    pub origin: Origin,
    pub is_open: bool,
    pub is_datagram: bool,
    pub space: SpaceId,
    pub has_logged_in: bool,
    /// The server second of the last input or answer.
    pub active_at: u32,

    pub decoder: Decoder,
    pub backlog: Backlog,
    /// The decoder makes no progress with fewer bytes.
    pub bytes_needed: usize,
    pub arrival: Arrival,
    pub room_bytes: usize,
    pub input_ended: bool,
    /// The end of its input has arrived, perhaps behind more than has been read.
    pub has_hung_up: bool,
    /// After `quit` or a fatal error.
    pub ignores_input: bool,
    pub has_failed: bool,

    pub queue: Queue,
    /// How many requests may be under way. It is also the connection's share of a tick.
    pub requests_max: u32,
    /// The mean size of its last replies.
    pub reply_bytes: u32,
    pub hold: Hold,
    pub subscription: Option<Arc<Subscription>>,

    pub late: Option<Box<Late>>,
    pub output: Option<Box<Output>>,
    /// The size of the output that the driver holds, if any.
    pub sending_bytes: usize,
    /// The heap behind that output, and what the transport holds.
    pub sending_heap_bytes: u32,
    pub transport_bytes: u32,
    /// Its socket has been full, so small values are not left on loan to it.
    pub is_slow_reader: bool,
    /// The client is gone. What it sent still takes effect.
    pub discards_output: bool,
    pub is_cut_off: bool,

    /// Its part of the core's holdings.
    pub counted_bytes: usize,
    /// The millisecond at which the client last made progress, and what it has moved since.
    pub progressed_at: u64,
    pub moved_bytes: usize,

    pub affinity: Affinity,
    pub may_move: bool,
    /// It starts nothing more on this core.
    pub moving_to: Option<u16>,
    /// The core's queues name its place.
    pub is_changed: bool,
    pub is_runnable: bool,
}

impl Connection {
    #[inline]
    pub fn has_command(&self) -> bool {
        self.backlog.len() >= self.bytes_needed.max(1)
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.sending_bytes
            + self.output.as_ref().map_or(0, |output| output.len())
            + self.late.as_ref().map_or(0, |late| late.unsent_bytes())
    }

    #[inline]
    pub fn has_output_room(&self, more_bytes: usize, is_tight: bool) -> bool {
        let awaited_bytes = self.late.as_ref().map_or(0, |late| late.awaited_bytes());
        self.unsent_bytes() + awaited_bytes + more_bytes
            < if is_tight { SMALL_BYTES } else { UNSENT_BYTES_MAX }
    }

    /// How many more requests may start now.
    #[inline]
    pub fn allowance(&self, is_tight: bool) -> u32 {
        let is_held = !self.has_output_room(0, is_tight)
            || !self.has_byte_allowance(is_tight)
            || self.hold != Hold::None
            || self.ignores_input
            || self.moving_to.is_some()
            || matches!(self.arrival, Arrival::Reserving);
        let window = match is_tight {
            true => TIGHT_REQUESTS_MAX,
            false => (UNSENT_BYTES_MAX as u32 >> (self.reply_bytes | 1).ilog2()).max(WINDOW_MIN),
        };
        if is_held { 0 } else { self.requests_max.min(window).saturating_sub(self.queue.len) }
    }

    #[inline]
    pub fn has_byte_allowance(&self, is_tight: bool) -> bool {
        self.queue.bytes < if is_tight { SMALL_BYTES } else { REQUEST_BYTES_MAX }
    }

    #[inline]
    pub fn wants_input(&self, is_tight: bool) -> bool {
        let has_room = match self.arrival {
            Arrival::Waiting | Arrival::Reserving => false,
            _ if !self.has_command() => true,
            _ => self.backlog.len() < if is_tight { SMALL_BYTES } else { BACKLOG_BYTES_MAX },
        };
        has_room && self.moving_to.is_none() && !self.input_ended && !self.ignores_input
    }

    /// Nothing that it started is under way or unsent.
    #[inline]
    pub fn is_drained(&self) -> bool {
        self.queue.len == 0
            && !matches!(self.arrival, Arrival::InArena(_))
            && self.hold == Hold::None
            && self.late.is_none()
            && self.output.is_none()
            && self.sending_bytes == 0
    }

    pub fn is_at_rest(&self) -> bool {
        self.wants_input(false) && !self.has_command() && self.is_drained()
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        (self.ignores_input || self.input_ended && !self.has_command()) && self.is_drained()
    }

    /// Whether its unfinished command needs more than the room that it has.
    #[inline]
    pub fn lacks_room(&self) -> bool {
        self.bytes_needed > SMALL_BYTES.max(self.room_bytes).max(self.backlog.len())
            && !self.input_ended
            && !self.ignores_input
    }

    /// The heap that it holds or has been promised.
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.backlog.heap_bytes().max(self.room_bytes)
            + self.queue.bytes
            + self.output.as_ref().map_or(0, |output| output.capacity_bytes())
            + self.late.as_ref().map_or(0, |late| late.heap_bytes())
            + (self.sending_heap_bytes + self.transport_bytes) as usize
    }

    /// What it holds of the arena: values that it is sent, and one that it sends.
    #[inline]
    pub fn lent_bytes(&self) -> usize {
        let upload = if let Arrival::InArena(it) = &self.arrival { it.value_bytes } else { 0 };
        upload + self.unsent_bytes().saturating_sub(self.counted_bytes)
    }

    /// The start of the next command must not keep the buffer of a large one.
    pub fn shrink_backlog(&mut self) {
        let wanted_bytes = self.backlog.len().max(self.bytes_needed).max(self.room_bytes);
        self.backlog.shrink_to(4 * wanted_bytes.max(BACKLOG_BYTES_MAX));
    }

    pub fn tight_read_bytes(&self) -> usize {
        let expected_bytes = match &self.arrival {
            Arrival::InArena(upload) => upload.missing_bytes(),
            _ => self.room_bytes.saturating_sub(self.backlog.len()),
        };
        expected_bytes.max(SMALL_BYTES / 2)
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: usize, now: u64) {
        self.moved_bytes += bytes;
        let held_bytes = self.counted_bytes + self.lent_bytes();
        let step_bytes = (held_bytes / PROGRESS_DIVISOR).min(PROGRESS_BYTES_MAX);
        if held_bytes <= SMALL_BYTES || self.moved_bytes >= step_bytes {
            (self.progressed_at, self.moved_bytes) = (now, 0);
        }
    }

    /// Whether it is the client that we wait for.
    pub fn is_awaited(&self) -> bool {
        let is_arriving = match self.arrival {
            Arrival::InArena(_) => true,
            Arrival::Waiting | Arrival::Reserving => false,
            _ => (!self.backlog.is_empty() || self.transport_bytes > 0) && !self.has_command(),
        };
        self.sending_bytes > 0 || is_arriving && self.hold == Hold::None
    }

    /// In the words of memcached's state machine.
    pub fn describe(&self, now: u32) -> ConnectionReport {
        let state = match self {
            Self { hold: Hold::Watch, .. } => "conn_watch",
            Self { sending_bytes: 1.., .. } => "conn_mwrite",
            Self { arrival: Arrival::InArena(_), .. } => "conn_nread",
            Self { late: Some(_), .. } => "conn_io_queue",
            _ if self.queue.len > 0 => "conn_parse_cmd",
            _ if self.bytes_needed > self.backlog.len() + 1 => "conn_nread",
            _ if !self.backlog.is_empty() => "conn_read",
            _ => "conn_waiting",
        };
        let Origin { listener, peer, fd } = self.origin;
        ConnectionReport {
            fd,
            listener,
            peer,
            state,
            idle_secs: now.saturating_sub(self.active_at),
        }
    }
}

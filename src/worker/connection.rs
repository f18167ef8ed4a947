//! What a core knows of one client.

use super::affinity::Affinity;
use super::flights::Queue;
use super::output::Output;
use super::waiting::Waiting;
use crate::protocol::Decoder;

/// No request is started while this many bytes of earlier ones are under way.
const REQUEST_BYTES_MAX: usize = 256 << 10;
/// Nor while this much is waiting for the client to read it.
const UNSENT_BYTES_MAX: usize = 256 << 10;
/// Nothing is read while this many bytes of whole commands are waiting.
const BACKLOG_BYTES_MAX: usize = 64 << 10;

/// Stands in for all three while memory is tight. A longer command needs room in the budget.
pub const SMALL_BYTES: usize = 8 << 10;
const TIGHT_REQUESTS_MAX: u32 = 32;
/// A client makes progress each time it moves this part of what it holds.
const PROGRESS_DIVISOR: usize = 32;

/// Names a connection on its core. It is reused only after the last reply has come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ConnectionId(pub u32);

impl ConnectionId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where a connection came from.
#[derive(Debug, Clone, Copy, Default)]
pub struct Origin {
    /// An index into the configuration's listeners.
    pub listener: usize,
    pub peer: Option<std::net::SocketAddr>,
    /// Names the connection in `stats conns` and `watch`.
    pub fd: i32,
}

#[derive(Default)]
pub struct Connection {
    pub origin: Origin,
    pub is_open: bool,
    pub space: super::tenants::SpaceId,
    pub has_logged_in: bool,
    pub decoder: Decoder,
    /// Input that could not be decoded on arrival, from `backlog_at` on.
    pub backlog: Vec<u8>,
    pub backlog_at: usize,
    /// The decoder makes no progress with fewer bytes.
    pub bytes_needed: usize,
    pub queue: Queue,
    /// How many requests may be under way. It is also the connection's share of a tick.
    pub requests_max: u32,
    /// The server second of the last input or answer.
    pub active_at: u32,
    /// A command that is answered once all before it are.
    pub waiting: Option<Box<Waiting>>,
    pub output: Option<Box<Output>>,
    /// The size of the output that the driver holds, if any.
    pub sending_bytes: usize,
    /// The heap behind that output, and what the transport holds.
    pub sending_heap_bytes: u32,
    pub transport_bytes: u32,
    /// What the budget has set aside for the command that is arriving.
    pub room_bytes: usize,
    pub awaits_room: bool,
    /// Its part of the core's holdings.
    pub counted_bytes: usize,
    /// The millisecond at which the client last made progress, and what it has moved since.
    pub progressed_at: u64,
    pub moved_bytes: usize,
    pub affinity: Affinity,
    pub may_move: bool,
    /// It starts nothing more on this core.
    pub moving_to: Option<u16>,
    pub input_ended: bool,
    /// The end of its input has arrived, perhaps behind more than has been read.
    pub has_hung_up: bool,
    /// After `quit` or a fatal error.
    pub ignores_input: bool,
    pub has_failed: bool,
    /// The client is gone. What it sent still takes effect.
    pub discards_output: bool,
    pub is_cut_off: bool,
    pub is_changed: bool,
    pub is_runnable: bool,
}

impl Connection {
    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.backlog.len() - self.backlog_at
    }

    #[inline]
    pub fn has_command(&self) -> bool {
        self.backlog_bytes() >= self.bytes_needed.max(1)
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.sending_bytes + self.output.as_ref().map_or(0, |output| output.len())
    }

    #[inline]
    pub fn has_output_room(&self, is_tight: bool) -> bool {
        self.unsent_bytes() < if is_tight { SMALL_BYTES } else { UNSENT_BYTES_MAX }
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        matches!(self.waiting.as_deref(), Some(Waiting::Watch(_)))
    }

    /// How many more requests may start now.
    #[inline]
    pub fn allowance(&self, is_tight: bool) -> u32 {
        let is_held = !self.has_output_room(is_tight)
            || self.waiting.is_some()
            || self.ignores_input
            || self.moving_to.is_some();
        let most = self.requests_max.min(if is_tight { TIGHT_REQUESTS_MAX } else { u32::MAX });
        if is_held { 0 } else { most.saturating_sub(self.queue.len) }
    }

    #[inline]
    pub fn has_byte_allowance(&self, is_tight: bool) -> bool {
        self.queue.bytes < if is_tight { SMALL_BYTES } else { REQUEST_BYTES_MAX }
    }

    #[inline]
    pub fn wants_input(&self, is_tight: bool) -> bool {
        let has_room = match self.has_command() {
            true => self.backlog_bytes() < if is_tight { SMALL_BYTES } else { BACKLOG_BYTES_MAX },
            false => !self.awaits_room,
        };
        has_room && self.moving_to.is_none() && !self.input_ended && !self.ignores_input
    }

    /// Nothing that it started is under way or unsent.
    #[inline]
    pub fn is_drained(&self) -> bool {
        self.queue.len == 0
            && self.waiting.is_none()
            && self.output.is_none()
            && self.sending_bytes == 0
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        (self.ignores_input || self.input_ended && !self.has_command()) && self.is_drained()
    }
}

/// Its memory.
impl Connection {
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.backlog.capacity().max(self.room_bytes)
            + self.queue.bytes
            + self.output.as_ref().map_or(0, |output| output.capacity_bytes())
            + (self.sending_heap_bytes + self.transport_bytes) as usize
    }

    /// What it has to send beyond its heap.
    pub fn lent_bytes(&self) -> usize {
        self.unsent_bytes().saturating_sub(self.counted_bytes)
    }

    /// The room that its unfinished command needs and lacks. A line gets it in steps.
    #[inline]
    pub fn room_wanted(&self, backlog_bytes: usize) -> Option<usize> {
        let is_lacking = self.bytes_needed > SMALL_BYTES.max(self.room_bytes).max(backlog_bytes);
        (is_lacking && !self.input_ended).then(|| match self.bytes_needed - backlog_bytes {
            1 => self.bytes_needed + self.bytes_needed.min(1 << 20),
            _ => self.bytes_needed,
        })
    }

    /// The start of the next command must not keep the buffer of a large one.
    pub fn shrink_backlog(&mut self) {
        let wanted_bytes = self.backlog_bytes().max(self.bytes_needed).max(self.room_bytes);
        if self.backlog.capacity() > 4 * wanted_bytes.max(BACKLOG_BYTES_MAX) {
            self.backlog = self.backlog[std::mem::take(&mut self.backlog_at)..].to_vec();
        }
    }

    pub fn tight_read_bytes(&self) -> usize {
        self.room_bytes.saturating_sub(self.backlog_bytes()).max(SMALL_BYTES / 2)
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: usize, now: u64) {
        self.moved_bytes += bytes;
        let held_bytes = self.counted_bytes + self.sending_bytes;
        if held_bytes <= SMALL_BYTES || self.moved_bytes >= held_bytes / PROGRESS_DIVISOR {
            (self.progressed_at, self.moved_bytes) = (now, 0);
        }
    }

    /// Zero unless it is the client that we wait for.
    pub fn stalled_millis(&self, now: u64) -> u64 {
        let is_arriving = (self.backlog_bytes() > 0 || self.transport_bytes > 0)
            && !self.has_command()
            && !self.awaits_room
            && self.waiting.is_none();
        let is_due = self.sending_bytes > 0 || is_arriving;
        if is_due { now.saturating_sub(self.progressed_at) } else { 0 }
    }
}

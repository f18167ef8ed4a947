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
    pub decoder: Decoder,
    /// Input that could not be decoded on arrival, from `backlog_at` on.
    pub backlog: Vec<u8>,
    pub backlog_at: usize,
    /// The decoder makes no progress with fewer bytes.
    pub bytes_needed: usize,
    pub queue: Queue,
    /// How many requests may be under way. It is also the connection's share of a tick.
    pub requests_max: u32,
    pub request_bytes: usize,
    /// The server second of the last input or answer.
    pub active_at: u32,
    /// A command that is answered once all before it are.
    pub waiting: Option<Box<Waiting>>,
    pub output: Option<Box<Output>>,
    /// The size of the output that the driver holds, if any.
    pub sending_bytes: usize,
    /// The server second at which the client last took some of it.
    pub progressed_at: u32,
    pub affinity: Affinity,
    pub may_move: bool,
    /// It starts nothing more on this core.
    pub moving_to: Option<u16>,
    pub input_ended: bool,
    /// After `quit` or a fatal error.
    pub ignores_input: bool,
    pub has_failed: bool,
    /// The client is gone. What it sent still takes effect.
    pub discards_output: bool,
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
    pub fn has_output_room(&self) -> bool {
        self.unsent_bytes() < UNSENT_BYTES_MAX
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        matches!(self.waiting.as_deref(), Some(Waiting::Watch(_)))
    }

    /// How many more requests may start now.
    #[inline]
    pub fn allowance(&self) -> u32 {
        let is_held = !self.has_output_room()
            || self.waiting.is_some()
            || self.ignores_input
            || self.moving_to.is_some();
        if is_held { 0 } else { self.requests_max.saturating_sub(self.queue.len) }
    }

    #[inline]
    pub fn has_byte_allowance(&self) -> bool {
        self.request_bytes < REQUEST_BYTES_MAX
    }

    #[inline]
    pub fn wants_input(&self) -> bool {
        let has_room = !self.has_command() || self.backlog_bytes() < BACKLOG_BYTES_MAX;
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

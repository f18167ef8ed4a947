//! The heap that one core's connections hold, and whether they must be held back.

use bytes::BytesMut;

use crate::exchange::{Output, SpaceId};
use crate::worker::connections::{Backlog, Connection};
use crate::worker::shared::{Budget, Shared, SpareLimits};
use crate::worker::spares::Spares;

/// A core tells the others of a change this large.
const PUBLISH_BYTES: usize = 32 << 10;
/// Switching costs the `uring` driver a request for each connection.
const TIGHT_MILLIS_MIN: u64 = 1000;
/// A value of this size stays in the backlog's buffer, which travels to the shard uncopied, and is
/// then kept for the next such value.
pub const FRAME_BYTES_MIN: usize = 32 << 10;

pub struct Holdings {
    /// By space: the bytes held, and what the budget was last told.
    spaces: Vec<(usize, usize)>,
    /// Those whose change is large enough to tell.
    changed: Vec<SpaceId>,
    landed_bytes: usize,
    tight_until: Option<u64>,
    is_pressed: bool,
    pub outputs: Spares<Box<Output>>,
    backlogs: Spares<BytesMut>,
    frames: Spares<BytesMut>,
}

impl Holdings {
    pub fn new(spaces: usize, spares: SpareLimits) -> Self {
        Self {
            spaces: vec![(0, 0); spaces],
            changed: Vec::new(),
            landed_bytes: 0,
            tight_until: None,
            is_pressed: false,
            outputs: Spares::new(spares.output_bytes),
            backlogs: Spares::new(spares.backlog_bytes),
            frames: Spares::new(spares.frame_bytes),
        }
    }

    /// Connections are read in small pieces, and start few requests.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.tight_until.is_some()
    }

    /// The buffers were at their bound in the last tick.
    #[inline]
    pub fn is_pressed(&self) -> bool {
        self.is_pressed
    }

    /// To be called after any change to a connection's buffers.
    #[inline]
    pub fn recount(&mut self, connection: &mut Connection) {
        let bytes = connection.buffer_bytes();
        self.change(
            connection.space,
            std::mem::replace(&mut connection.counted_bytes, bytes),
            bytes,
        );
    }

    /// Before a connection leaves the core, or its space.
    pub fn forget(&mut self, connection: &mut Connection) {
        self.change(connection.space, std::mem::take(&mut connection.counted_bytes), 0);
    }

    #[inline]
    fn change(&mut self, space: SpaceId, from_bytes: usize, to_bytes: usize) {
        let (held, published) = &mut self.spaces[usize::from(space)];
        *held = *held + to_bytes - from_bytes;
        if held.abs_diff(*published) >= PUBLISH_BYTES && self.changed.last() != Some(&space) {
            self.changed.push(space);
        }
    }

    #[inline]
    pub fn publish(&mut self, budget: &Budget) {
        while let Some(space) = self.changed.pop() {
            let (held, published) = &mut self.spaces[usize::from(space)];
            if held.abs_diff(*published) >= PUBLISH_BYTES {
                budget.change_heap(space, std::mem::replace(published, *held), *held);
            }
        }
    }

    /// Once a tick. `landed_bytes` are the batches that wait for earlier replies. Returns whether
    /// the shards were called to make room.
    #[inline]
    pub fn mind(&mut self, shared: &Shared, landed_bytes: usize, now: u64) -> bool {
        let before = std::mem::replace(&mut self.landed_bytes, landed_bytes);
        self.change(0, before, landed_bytes);
        self.publish(&shared.budget);
        self.tight_until.take_if(|until| *until <= now);
        self.is_pressed = false;
        !shared.budget.is_calm(0) && self.borrow(shared, now)
    }

    /// For buffers that come and go between two ticks, such as a burst of encrypted replies.
    pub fn mind_growth(&mut self, budget: &Budget, now: u64) {
        self.publish(budget);
        if !self.is_tight() && !budget.is_calm(0) && !budget.is_covered(0) {
            self.tight_until = Some(now + TIGHT_MILLIS_MIN);
        }
    }

    #[cold]
    fn borrow(&mut self, shared: &Shared, now: u64) -> bool {
        let needs_shards = shared.budget.borrow();
        if needs_shards {
            shared.call_shards();
        }
        self.is_pressed = !shared.budget.is_covered(0) || shared.budget.is_overfull();
        if self.is_pressed {
            self.tight_until = Some(now + TIGHT_MILLIS_MIN);
        }
        needs_shards
    }

    pub fn held_bytes(&self) -> usize {
        self.spaces.iter().map(|&(held, _)| held).sum()
    }

    /// The most that the budget may count beyond [`Self::held_bytes`].
    pub fn unpublished_bytes_max(&self) -> usize {
        self.spaces.len() * PUBLISH_BYTES
    }

    /// Adds to a connection's backlog.
    pub fn stash(&mut self, connection: &mut Connection, bytes: &[u8]) {
        // A spare may be far larger than what it is to hold.
        if connection.backlog.heap_bytes() == 0 && !self.is_tight() {
            let is_frame = connection.bytes_needed >= FRAME_BYTES_MIN;
            let spares = if is_frame { &mut self.frames } else { &mut self.backlogs };
            connection.backlog = Backlog::new(spares.take());
        }
        connection.backlog.push(bytes, connection.room_bytes);
    }

    pub fn recycle_backlog(&mut self, backlog: Backlog) {
        self.recycle_frame(backlog.into_spare());
    }

    pub fn recycle_frame(&mut self, mut frame: BytesMut) {
        frame.clear();
        // It takes back all of its allocation, unless a backlog still uses a part.
        let Ok(mut frame) = frame.freeze().try_into_mut() else { return };
        let _ = frame.try_reclaim(frame.capacity() + 1);
        let bytes = frame.capacity();
        let spares = if bytes >= FRAME_BYTES_MIN { &mut self.frames } else { &mut self.backlogs };
        spares.give(frame, bytes);
    }

    /// Its loans have ended.
    #[inline]
    pub fn recycle_output(&mut self, mut output: Box<Output>) {
        output.clear();
        let bytes = size_of::<Output>() + output.capacity_bytes();
        self.outputs.give(output, bytes);
    }
}

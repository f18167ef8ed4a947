//! What a client has sent, and the memory for it.

use super::stream::{Stalled, Stream};
use super::worker::{Count, Worker};
use crate::client::wire::Room;
use crate::protocol::KEY_LIST_BYTES_MAX;

const READ_BYTES_MIN: usize = 2 << 10;
/// The most that is read ahead, and that is kept between requests.
const READ_BYTES_MAX: usize = 16 << 10;
/// A longer request needs a part of the budget, once this much of it has come.
const FREE_BYTES: usize = 64 << 10;
/// A line whose end is not in sight gets this much room, and then that for the longest.
const LINE_BYTES: [usize; 2] = [256 << 10, KEY_LIST_BYTES_MAX + 2];
/// Of a value while it is passed on: here, in its command, and in the queue of a node.
const COPIES: usize = 3;

#[derive(Default)]
pub struct Inlet {
    pub bytes: Vec<u8>,
    /// What has been decoded. It stays until the next read.
    pub used_bytes: usize,
    room: Room,
}

impl Inlet {
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.room.is_held()
    }

    /// Until so much is there to decode. Returns false at the end of the input.
    pub async fn read(
        &mut self,
        needed_bytes: usize,
        stream: &mut Stream,
        worker: &Worker,
    ) -> Result<bool, Stalled> {
        let capacity = self.bytes.capacity() << u8::from(self.bytes.len() == self.bytes.capacity());
        self.bytes.drain(..std::mem::take(&mut self.used_bytes));
        let is_open_ended = needed_bytes == self.bytes.len() + 1;
        if needed_bytes <= FREE_BYTES || !self.room.is_held() {
            let wanted = if is_open_ended { 2 * needed_bytes } else { needed_bytes };
            self.resize(capacity.clamp(READ_BYTES_MIN, READ_BYTES_MAX).max(wanted.min(FREE_BYTES)));
            self.room = Room::Unneeded;
        }
        stream.set_holding(self.room.is_held());
        while self.bytes.len() < needed_bytes {
            if self.bytes.len() == self.bytes.capacity() {
                Box::pin(self.make_room(needed_bytes, is_open_ended, worker)).await?;
                stream.set_holding(true);
            }
            let bytes = match self.bytes.is_empty() {
                true => stream.read_first(&mut self.bytes).await,
                false => stream.read(&mut self.bytes).await?,
            };
            match bytes {
                0 => return Ok(false),
                bytes => worker.add(Count::BytesRead, bytes),
            }
        }
        Ok(true)
    }

    async fn make_room(
        &mut self,
        needed_bytes: usize,
        is_open_ended: bool,
        worker: &Worker,
    ) -> Result<(), Stalled> {
        let for_line = LINE_BYTES.into_iter().find(|&bytes| is_open_ended && bytes >= needed_bytes);
        let (bytes, copies) = for_line.map_or((needed_bytes, COPIES), |bytes| (bytes, 1));
        // Two that each held a part while they waited could block each other.
        self.room = Room::Unneeded;
        self.room = worker.input_budget.room(copies * bytes).await;
        if !self.room.is_held() {
            return Err(Stalled);
        }
        self.resize(bytes);
        Ok(())
    }

    #[inline]
    fn resize(&mut self, capacity: usize) {
        self.bytes.shrink_to(capacity);
        self.bytes.reserve_exact(capacity.saturating_sub(self.bytes.len()));
    }
}

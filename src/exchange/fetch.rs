//! What passes between a worker and a shard about values on flash.
//!
//! A read takes effect in its batch like any other, and the shard words both replies that it can
//! have. The worker then gets the value from the disk, so nothing else has to wait for that.

use std::ops::Range;

use super::output::Lane;
use crate::flash::{Buffer, Transfer};
use crate::store::{Distant, Lost};

pub struct Fetch {
    pub lane: Lane,
    pub distant: Distant,
    /// Of the whole value.
    pub value_bytes: usize,
    /// Key, head, tail and miss, with where the first three end.
    text: Vec<u8>,
    ends: [usize; 3],
}

/// A shard takes it in before the entries of its batch.
pub enum DiskNote {
    /// One of the shard's own transfers, and whether it has failed.
    Finished(Transfer, bool),
    /// With where in the buffer the value is.
    Got(Fetch, Buffer, Range<usize>),
    /// A read has failed or timed out.
    Missed(Fetch),
    /// What was read for this key has failed its check. The batch takes the answer back.
    Search(Asker, Box<[u8]>, Lost),
}

/// A connection's tag, and the number of its read.
pub type Asker = (u32, u64);

impl Fetch {
    /// The two closures write what follows the value, and the reply without one.
    pub fn new(
        (lane, distant, value_bytes): (Lane, Distant, usize),
        (key, head): (&[u8], &[u8]),
        tail: impl FnOnce(&mut Vec<u8>),
        miss: impl FnOnce(&mut Vec<u8>),
    ) -> Self {
        const USUAL_REST_BYTES: usize = 16;
        let mut text = Vec::with_capacity(key.len() + head.len() + USUAL_REST_BYTES);
        text.extend_from_slice(key);
        text.extend_from_slice(head);
        tail(&mut text);
        let ends = [key.len(), key.len() + head.len(), text.len()];
        miss(&mut text);
        Self { lane, distant, value_bytes, text, ends }
    }

    pub fn key(&self) -> &[u8] {
        &self.text[..self.ends[0]]
    }

    pub fn heap_bytes(&self) -> usize {
        self.text.capacity()
    }

    /// `far` is the value's part on flash. Without it, the reply is a miss.
    pub fn write_reply(&self, out: &mut Vec<u8>, far: Option<&[u8]>) {
        let [key_end, head_end, tail_end] = self.ends;
        let Some(far) = far else { return out.extend_from_slice(&self.text[tail_end..]) };
        out.reserve(tail_end - key_end + self.value_bytes);
        out.extend_from_slice(&self.text[key_end..head_end]);
        let near = self.distant.near.as_ref();
        let far_at = out.len() + near.map_or(0, |near| near.front_bytes);
        let spans = near.into_iter().flat_map(|near| &near.pieces).flat_map(|it| it.spans());
        spans.for_each(|span| out.extend_from_slice(span.as_bytes()));
        let back = out.split_off(far_at);
        [far, &back, &self.text[head_end..tail_end]]
            .iter()
            .for_each(|it| out.extend_from_slice(it));
    }
}

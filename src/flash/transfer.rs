//! One read or write, for a driver to carry out.

use std::sync::Arc;

use super::buffer::Buffer;
use super::device::{Device, Segment};
use super::layout::{Place, Speed};

/// It comes back to whoever gave it out, with its result. A short one has failed.
pub struct Transfer {
    pub file: usize,
    pub offset: u64,
    pub data: Data,
    /// Of the data's first byte.
    pub place: Place,
    pub purpose: Purpose,
}

pub enum Data {
    Read(Buffer),
    Write(Arc<Buffer>),
}

pub enum Purpose {
    /// The segment must not be used again before the write has ended.
    Store(Arc<Segment>),
    Clean(Speed),
    ReadAhead,
    /// The record at this place, for a client or for the store itself.
    Fetch(Place),
}

impl Transfer {
    pub(super) fn new(device: &Device, place: Place, data: Data, purpose: Purpose) -> Self {
        let (file, offset) = device.layout.locate(place);
        Self { file, offset, data, place, purpose }
    }

    pub fn bytes(&self) -> &[u8] {
        match &self.data {
            Data::Read(buffer) => buffer.as_bytes(),
            Data::Write(buffer) => buffer.as_bytes(),
        }
    }

    /// `None` for a write.
    pub fn into_buffer(self) -> Option<Buffer> {
        if let Data::Read(buffer) = self.data { Some(buffer) } else { None }
    }
}

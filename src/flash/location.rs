//! All that any core needs to read one record and to check it, however much later.

use std::ops::Range;
use std::sync::Weak;

use super::buffer::Buffer;
use super::device::Device;
use super::layout::Place;
use super::transfer::{Data, Purpose, Transfer};

pub struct Location {
    pub place: Place,
    pub(super) version: u64,
    pub(super) bytes: u32,
    /// A buffer that has the record, and where. One that is gone has been written.
    pub(super) copy: Option<(Weak<Buffer>, usize)>,
}

pub enum Reading {
    Done(Buffer),
    Needs(Transfer),
}

impl Location {
    fn skew(&self, device: &Device) -> usize {
        self.place.offset as usize % device.read_align
    }

    /// Of the buffer that a read takes.
    pub fn read_bytes(&self, device: &Device) -> usize {
        (self.skew(device) + self.bytes as usize).next_multiple_of(device.read_align)
    }

    /// A buffer `is_counted` among the logs' own, or else by its reader.
    pub fn read(&self, device: &Device, is_counted: bool) -> Reading {
        let (skew, bytes) = (self.skew(device), self.bytes as usize);
        let mut buffer = match is_counted {
            true => device.buffer(self.read_bytes(device)),
            false => Buffer::new(self.read_bytes(device), device.read_align, None),
        };
        if let Some((copy, at)) = &self.copy
            && let Some(copy) = copy.upgrade()
        {
            buffer.as_bytes_mut()[skew..][..bytes]
                .copy_from_slice(&copy.as_bytes()[*at..][..bytes]);
            return Reading::Done(buffer);
        }
        let place = Place { offset: self.place.offset - skew as u32, ..self.place };
        Reading::Needs(Transfer::new(device, place, Data::Read(buffer), Purpose::Fetch(self.place)))
    }

    /// Where the value is in what was read. `None` if that is damaged, or another record by now.
    pub fn open(&self, device: &Device, buffer: &mut Buffer, key: &[u8]) -> Option<Range<usize>> {
        let skew = self.skew(device);
        let record = &mut buffer.as_bytes_mut()[skew..][..self.bytes as usize];
        let [found, value] = device.seal.open((self.version, self.place.offset), record)?;
        (record[found] == *key).then(|| skew + value.start..skew + value.end)
    }
}

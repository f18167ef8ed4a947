//! Values that say who wrote them, so that a torn one is seen at once and none occurs twice.
//!
//! A value is a row of parts, one for each write in it: `| op: 4 | length: 4 | noise |`.
//! A counter is a number whose high digits name the write that set it.

use std::sync::LazyLock;

use crate::history::OpId;

pub const PART_BYTES_MIN: usize = 8;
pub const PART_BYTES_MAX: usize = 400 << 10;
const NOISE_OFFSETS: usize = 65_521;
/// More than all increments of a run.
const COUNTER_SPACING: u64 = 10_000_000;
const HASH_BASE: u64 = 0x9e37_79b9_7f4a_7c15;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; NOISE_OFFSETS + PART_BYTES_MAX];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

/// Stands for a value and its flags.
#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub struct Content {
    /// Of the parts in their order. For a counter, its number.
    pub hash: u64,
    /// None in a counter.
    parts: u32,
    pub bytes: u32,
    pub flags: u32,
    /// The write of the first part.
    pub writer: OpId,
}

fn noise(writer: OpId, part_bytes: usize) -> Option<&'static [u8]> {
    NOISE[writer as usize * 31 % NOISE_OFFSETS..].get(..part_bytes.checked_sub(PART_BYTES_MIN)?)
}

impl Content {
    pub fn part(writer: OpId, bytes: usize, flags: u32) -> Self {
        let hash = fastrand::Rng::with_seed(writer.into()).u64(..);
        Self { hash, parts: 1, bytes: bytes as u32, flags, writer }
    }

    pub fn new_counter(writer: OpId) -> Self {
        Self::counter((u64::from(writer) + 1) * COUNTER_SPACING)
    }

    pub fn counter(number: u64) -> Self {
        let writer = (number / COUNTER_SPACING).wrapping_sub(1) as OpId;
        let bytes = number.checked_ilog10().unwrap_or(0) + 1;
        Self { hash: number, parts: 0, bytes, flags: 0, writer }
    }

    pub fn followed_by(self, back: Self) -> Self {
        let shifted = self.hash.wrapping_mul(HASH_BASE.wrapping_pow(back.parts));
        let (parts, bytes) = (self.parts + back.parts, self.bytes + back.bytes);
        Self { hash: shifted.wrapping_add(back.hash), parts, bytes, ..self }
    }

    /// Only for a counter or a single part.
    pub fn write(&self, out: &mut Vec<u8>) {
        if self.parts == 0 {
            return out.extend_from_slice(itoa::Buffer::new().format(self.hash).as_bytes());
        }
        out.extend_from_slice(&self.writer.to_le_bytes());
        out.extend_from_slice(&self.bytes.to_le_bytes());
        out.extend_from_slice(noise(self.writer, self.bytes as usize).unwrap());
    }

    pub fn read(value: &[u8], flags: u32, is_counter: bool) -> Self {
        let content = match is_counter {
            true => str::from_utf8(value).ok().and_then(|it| it.parse().ok()).map(Self::counter),
            false => Self::read_parts(value),
        };
        let content = content.unwrap_or_else(|| panic!("a value of {} bytes is torn", value.len()));
        Self { flags, ..content }
    }

    fn read_parts(mut value: &[u8]) -> Option<Self> {
        let mut whole: Option<Self> = None;
        while !value.is_empty() {
            let writer = OpId::from_le_bytes(*value.first_chunk()?);
            let bytes = u32::from_le_bytes(*value[4..].first_chunk()?) as usize;
            if value.get(PART_BYTES_MIN..bytes)? != noise(writer, bytes)? {
                return None;
            }
            let part = Self::part(writer, bytes, 0);
            whole = Some(whole.map_or(part, |front| front.followed_by(part)));
            value = &value[bytes..];
        }
        whole
    }
}

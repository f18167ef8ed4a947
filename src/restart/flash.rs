//! The flash tier's part of the directory.

use super::record::{Fields, put_number, put_string};
use crate::flash::{BLOCK_ALIGN, SEGMENT_BYTES_MAX, SEGMENT_BYTES_MIN, Saved, SavedSegment};

/// Versions rise with each restart, and must never wrap.
const VERSION_MAX: u64 = 1 << 63;

#[derive(Debug, Clone, PartialEq)]
pub struct SavedFlash {
    /// What the headers of the files said.
    pub run: [u8; 16],
    pub paths: usize,
    pub is_encrypted: bool,
    pub tier: Saved,
}

impl SavedFlash {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_string(out, &self.run);
        put_number(out, self.paths as u64);
        put_number(out, self.is_encrypted.into());
        put_string(out, &self.tier.secret);
        put_number(out, self.tier.segment_bytes.into());
        put_number(out, self.tier.segments.len() as u64);
        for &SavedSegment { number, version, written_bytes } in &self.tier.segments {
            [number.into(), version, written_bytes.into()]
                .into_iter()
                .for_each(|it| put_number(out, it));
        }
    }

    pub(super) fn decode(fields: &mut Fields) -> Option<Self> {
        let is_aligned = |bytes: &u32| (*bytes as usize).is_multiple_of(BLOCK_ALIGN);
        let (run, paths) = (fields.string(16)?.try_into().ok()?, fields.number()?);
        let (is_encrypted, secret) =
            (fields.number::<u8>()? != 0, fields.string(32)?.try_into().ok()?);
        let segment_bytes = fields.number().filter(is_aligned);
        let segment_bytes =
            segment_bytes.filter(|it| (SEGMENT_BYTES_MIN..=SEGMENT_BYTES_MAX).contains(it))?;
        let mut segments = Vec::new();
        for _ in 0..fields.number::<u32>()? {
            segments.push(SavedSegment {
                number: fields.number()?,
                version: fields.number().filter(|&it| it < VERSION_MAX)?,
                written_bytes: fields
                    .number()
                    .filter(|it| is_aligned(it) && *it <= segment_bytes)?,
            });
        }
        Some(Self { run, paths, is_encrypted, tier: Saved { secret, segment_bytes, segments } })
    }
}

//! Little-endian numbers and counted strings, taken from the front of some bytes.

#[derive(Clone)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.bytes(4)?.try_into().ok().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.bytes(8)?.try_into().ok().map(u64::from_le_bytes)
    }

    /// With one byte for its length.
    #[inline]
    pub fn short(&mut self) -> Option<&'a [u8]> {
        self.u8().and_then(|count| self.bytes(count.into()))
    }

    /// With four.
    #[inline]
    pub fn long(&mut self) -> Option<&'a [u8]> {
        self.u32().and_then(|count| self.bytes(count as usize))
    }
}

#[inline]
pub fn push_short(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(bytes.len() as u8);
    out.extend_from_slice(bytes);
}

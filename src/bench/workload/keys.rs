//! Keys: a fixed prefix, then the key's rank as eight hex digits.

const DIGITS: usize = 8;

/// The digits of a key, ready to be copied to the wire or compared with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(u64);

impl Key {
    pub fn new(rank: u32) -> Self {
        const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
        // Give each nibble a byte, then turn all eight into digits at once.
        let mut nibbles = u64::from(rank);
        nibbles = (nibbles | nibbles << 16) & 0x0000_ffff_0000_ffff;
        nibbles = (nibbles | nibbles << 8) & 0x00ff_00ff_00ff_00ff;
        nibbles = (nibbles | nibbles << 4) & 0x0f0f_0f0f_0f0f_0f0f;
        let letters = ((nibbles + 6 * EACH_BYTE) >> 4) & EACH_BYTE;
        Self(nibbles + u64::from(b'0') * EACH_BYTE + letters * u64::from(b'a' - b'9' - 1))
    }

    pub fn bits(self) -> u64 {
        self.0
    }
}

/// Spells keys at one length.
pub struct KeyFormat {
    prefix: Box<[u8]>,
}

impl KeyFormat {
    pub fn new(key_size: u8) -> Self {
        let padded = b"bench:".iter().copied().chain(std::iter::repeat(b'0'));
        Self { prefix: padded.take(usize::from(key_size) - DIGITS).collect() }
    }

    pub fn key_bytes(&self) -> usize {
        self.prefix.len() + DIGITS
    }

    pub fn write(&self, key: Key, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.prefix);
        out.extend_from_slice(&key.0.to_be_bytes());
    }

    /// Splits a key off the front of `bytes`.
    pub fn read<'a>(&self, bytes: &'a [u8]) -> Option<(Key, &'a [u8])> {
        let (digits, rest) = bytes.strip_prefix(&*self.prefix)?.split_first_chunk()?;
        Some((Key(u64::from_be_bytes(*digits)), rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_its_rank_in_hex_and_reads_back() {
        let format = KeyFormat::new(20);
        for rank in [0, 9, 10, 0x0123_4567, 0x89ab_cdef, u32::MAX] {
            let mut spelled = Vec::new();
            format.write(Key::new(rank), &mut spelled);
            assert_eq!(spelled, format!("bench:000000{rank:08x}").as_bytes());
            assert_eq!(format.read(&spelled), Some((Key::new(rank), &b""[..])));
        }
    }
}

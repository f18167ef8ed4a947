//! Values that prove which writes they came from.
//!
//! A value is one piece, and one more for each append:
//!
//! ```text
//! | version: 8 | length: 4 | bytes that follow from the key, the version and the length |
//! ```

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::request::{Content, Hit, Piece};

const HEADER_BYTES: usize = 12;
/// Leaves eight bytes that depend on the key.
pub const PIECE_BYTES_MIN: u32 = 20;

/// The bytes to store, and their client flags.
pub fn spell(name: &str, content: Content) -> (Vec<u8>, u32) {
    match content {
        Content::Piece(piece) => (spell_piece(name, piece), flags(piece.version)),
        Content::Number(number) => (number.to_string().into_bytes(), 0),
    }
}

/// The versions of the pieces, or `None` if any byte or flag is not as it was written.
pub fn versions(name: &str, hit: &Hit) -> Option<Vec<u64>> {
    let (mut rest, mut versions) = (&hit.value[..], Vec::new());
    while !rest.is_empty() {
        let (version, after) = rest.split_first_chunk()?;
        let bytes = u32::from_le_bytes(*after.first_chunk()?);
        let piece = Piece { version: u64::from_le_bytes(*version), bytes };
        let found = rest.split_off(..bytes as usize)?;
        if bytes < PIECE_BYTES_MIN || found != spell_piece(name, piece) {
            return None;
        }
        versions.push(piece.version);
    }
    (hit.flags == flags(*versions.first()?)).then_some(versions)
}

/// Zero for every other version, since a server may lay out items without flags differently.
fn flags(version: u64) -> u32 {
    if version.is_multiple_of(2) { 0 } else { version as u32 }
}

fn spell_piece(name: &str, piece: Piece) -> Vec<u8> {
    const ODD_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut bytes = vec![0; piece.bytes as usize + size_of::<u64>()];
    bytes[..8].copy_from_slice(&piece.version.to_le_bytes());
    bytes[8..HEADER_BYTES].copy_from_slice(&piece.bytes.to_le_bytes());
    let mut word = xxh3_64_with_seed(&bytes[..HEADER_BYTES], xxh3_64(name.as_bytes()));
    for chunk in bytes[HEADER_BYTES..].as_chunks_mut().0 {
        *chunk = word.to_le_bytes();
        word = word.wrapping_add(ODD_STEP);
    }
    bytes.truncate(piece.bytes as usize);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_byte_wrong_key_or_wrong_flag_shows() {
        let (mut value, flags) = spell("k", Content::Piece(Piece { version: 7, bytes: 37 }));
        value.extend(spell_piece("k", Piece { version: 9, bytes: PIECE_BYTES_MIN }));
        let read = |name, value: &[u8], flags| {
            versions(name, &Hit { value: value.to_vec(), flags, cas: None })
        };
        assert_eq!(read("k", &value, flags), Some(vec![7, 9]));
        assert_eq!(read("other", &value, flags), None);
        assert_eq!(read("k", &value, 0), None);
        assert_eq!(read("k", &value[..value.len() - 1], flags), None);
        assert_eq!(read("k", b"", flags), None);
        for position in 0..value.len() {
            let mut torn = value.clone();
            torn[position] ^= 1;
            assert_eq!(read("k", &torn, flags), None, "byte {position}");
        }
    }
}

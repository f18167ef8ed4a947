//! The limits on pools, keys and values, and on the bytes of a word.

pub const NODES_MAX: usize = 4096;
pub const KEY_BYTES_MAX: usize = 250;
/// What fits into [`KEY_BYTES_MAX`] as base64.
pub const BINARY_KEY_BYTES_MAX: usize = KEY_BYTES_MAX / 4 * 3;
/// What a key that is stored by its hash keeps of its start.
pub const PREFIX_BYTES_MAX: usize = 153;
/// Key and value together, under the smallest `-I`.
pub const ITEM_BYTES_SURE: usize = 900;
/// The largest `-I`.
pub const VALUE_BYTES_MAX: u64 = 1 << 30;

/// Whether `bytes` would not stay one argument of a command line.
pub fn needs_base64(bytes: &[u8]) -> bool {
    bytes.iter().any(|byte| b" \r\n\0".contains(byte))
}

pub fn is_word(bytes: &[u8]) -> bool {
    (1..=255).contains(&bytes.len()) && !needs_base64(bytes)
}

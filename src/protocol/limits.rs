//! The limits on keys, logins and items follow one release of memcached.

/// The memcached release whose protocol we match.
pub const MEMCACHED_VERSION: &str = "1.6.45";

pub const KEY_BYTES_MAX: usize = 250;
pub const LOGIN_BYTES_MAX: usize = 16 << 10;

/// Room for a key that is not sent verbatim, or for a short reply.
pub type KeyBuffer = [u8; KEY_BYTES_MAX];

/// An item's size by memcached's sum, so that both refuse the same items and report them alike.
#[inline]
pub fn item_size(key_bytes: usize, value_bytes: usize, flags: u32) -> usize {
    const MEMCACHED_OVERHEAD_BYTES: usize = 59;
    key_bytes + value_bytes + MEMCACHED_OVERHEAD_BYTES + if flags == 0 { 0 } else { 4 }
}

/// Whether an item is within `-I`.
#[inline]
pub fn item_fits(key_bytes: usize, value_bytes: usize, flags: u32, item_bytes_max: usize) -> bool {
    item_size(key_bytes, value_bytes, flags) <= item_bytes_max
}

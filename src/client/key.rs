//! Keys of any length and bytes, and the form in which a server holds them.

use std::fmt;

use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use super::limits::{BINARY_KEY_BYTES_MAX, KEY_BYTES_MAX, PREFIX_BYTES_MAX, needs_base64};

/// Leaves room for a line break and the digest. Only this form has that length and needs base64,
/// so no other key can be mistaken for it.
const KEPT_BYTES: usize = BINARY_KEY_BYTES_MAX - 1 - SHA256_OUTPUT_LEN;
const _: () = assert!(KEPT_BYTES == PREFIX_BYTES_MAX);

/// A key: any string or bytes but the empty one. Calls take `&str` and the like directly.
///
/// A key of over 250 bytes, or over 185 with a space, a line break or a NUL, is stored as its first
/// 153 bytes, a line break and its SHA-256.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    stored: Vec<u8>,
    route: Option<Vec<u8>>,
}

impl Key {
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        let key = key.as_ref();
        let bytes_max = if needs_base64(key) { BINARY_KEY_BYTES_MAX - 1 } else { KEY_BYTES_MAX };
        let stored = match key.len() <= bytes_max {
            true => key.to_vec(),
            false => [&key[..KEPT_BYTES], b"\n", digest(&SHA256, key).as_ref()].concat(),
        };
        Self { stored, route: None }
    }

    /// For bytes that a server can hold as they are.
    pub(super) fn as_stored(stored: &[u8]) -> Self {
        Self { stored: stored.into(), route: None }
    }

    /// Places the key by `route` instead of its own bytes, so that keys with one route share a
    /// node. Every call on the key must give the same route.
    ///
    /// ```
    /// # use corecache::client::Key;
    /// let cart = Key::new("user:7:cart").routed_by("user:7");
    /// assert_eq!(cart.as_bytes(), b"user:7:cart");
    /// ```
    #[must_use]
    pub fn routed_by(self, route: impl AsRef<[u8]>) -> Self {
        Self { route: Some(route.as_ref().to_vec()), ..self }
    }

    /// The key as the server holds it.
    pub fn as_bytes(&self) -> &[u8] {
        &self.stored
    }

    pub(super) fn route(&self) -> &[u8] {
        self.route.as_ref().unwrap_or(&self.stored)
    }
}

impl<T: AsRef<[u8]>> From<T> for Key {
    fn from(key: T) -> Self {
        Self::new(key)
    }
}

impl From<&Key> for Key {
    fn from(key: &Key) -> Self {
        key.clone()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Key(\"{}\")", self.stored.escape_ascii())?;
        let route = |route: &Vec<u8>| write!(f, ".routed_by(\"{}\")", route.escape_ascii());
        self.route.iter().try_for_each(route)
    }
}

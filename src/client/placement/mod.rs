//! Which nodes own a key.

mod ketama;
mod modulo;

pub use ketama::Ketama;
use md5::{Digest, Md5};
pub use modulo::Modulo;

/// A rule that gives each key its nodes. [`Builder::placement`](super::Builder::placement) makes
/// one for each list of nodes.
///
/// ```
/// use corecache::client::{Client, Placement};
///
/// /// Sessions have the first node to themselves.
/// struct SessionsApart;
///
/// impl Placement for SessionsApart {
///     fn owners(&self, route: &[u8], _count: usize) -> Vec<usize> {
///         vec![if route.starts_with(b"session:") { 0 } else { 1 }]
///     }
/// }
///
/// let builder = Client::builder(["10.0.0.1", "10.0.0.2"]).placement(|_nodes| SessionsApart);
/// assert_eq!(SessionsApart.owners(b"session:7", 1), [0]);
/// ```
pub trait Placement: Send + Sync + 'static {
    /// One to `count` distinct positions in the list of nodes, the first owner first. `route` is the
    /// key as it is stored, or what it is [routed by](super::Key::routed_by).
    ///
    /// Every client of a pool must give the same answer.
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize>;
}

/// How [`Ketama`] and [`Modulo`] hash a key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyHash {
    /// What libmemcached's weighted ketama uses, and twemproxy's `hash: md5`.
    #[default]
    Md5,
    /// twemproxy's default, `hash: fnv1a_64`. Bytes over 127 count as they do there on x86.
    Fnv1a64,
}

impl KeyHash {
    fn of(self, key: &[u8]) -> u32 {
        // Those programs keep only the low half of FNV's 64-bit constants, and their chars are signed.
        let fnv_step = |hash: u32, &byte: &u8| (hash ^ byte as i8 as u32).wrapping_mul(0x1b3);
        match self {
            Self::Md5 => md5_words(key)[0],
            Self::Fnv1a64 => key.iter().fold(0x8422_2325, fnv_step),
        }
    }
}

fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    let (words, _) = digest.as_chunks();
    std::array::from_fn(|index| u32::from_le_bytes(words[index]))
}

//! What a user says of a near cache.

use std::time::Duration;

use crate::client::error::Error;
use crate::client::limits::PREFIX_BYTES_MAX;

const PREFIXES_MAX: usize = 16;

/// Settings for [`Builder::near_cache`](crate::client::Builder::near_cache).
///
/// ```
/// use corecache::client::{Client, Lifetime, NearCache};
///
/// # let server = corecache::Server::start(corecache::Config::from_args(["-l", "127.0.0.1:0"])?)?;
/// # let address = server.local_addr().unwrap();
/// let cache = Client::builder([address]).near_cache(NearCache::new(["flag:"])).build_blocking()?;
/// cache.set("flag:dark", &true, Lifetime::FOREVER)?;
/// assert_eq!(cache.get("flag:dark")?, Some(true));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct NearCache {
    pub(super) prefixes: Vec<Vec<u8>>,
    pub(super) bytes_max: usize,
    pub(super) staleness: Duration,
    pub(super) has_feed: bool,
}

impl NearCache {
    /// For the keys that start with any of 1 to 16 prefixes. The empty one takes all keys.
    pub fn new(prefixes: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let prefixes = prefixes.into_iter().map(|it| it.as_ref().into()).collect();
        Self { prefixes, bytes_max: 64 << 20, staleness: Duration::from_secs(1), has_feed: true }
    }

    /// 64 MiB by default, and at least 64 KiB. A copy takes its key, its value and 256 bytes.
    pub fn max_bytes(self, bytes_max: usize) -> Self {
        Self { bytes_max, ..self }
    }

    /// No read misses a change that is older than this. 100 ms to a day, and 1 s by default.
    pub fn staleness(self, staleness: Duration) -> Self {
        Self { staleness, ..self }
    }

    /// For memcached, which has no change feed. Each copy is served for the whole time of
    /// [`staleness`](Self::staleness), whatever other clients write.
    pub fn without_feed(self) -> Self {
        Self { has_feed: false, ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let bounds = Duration::from_millis(100)..=Duration::from_secs(86_400);
        let faults = [
            (!(1..=PREFIXES_MAX).contains(&self.prefixes.len()), "has 1 to 16 prefixes"),
            (
                self.prefixes.iter().any(|it| it.len() > PREFIX_BYTES_MAX),
                "has prefixes of at most 153 bytes",
            ),
            (self.bytes_max < 64 << 10, "has at least 64 KiB"),
            (!bounds.contains(&self.staleness), "has a staleness of 100 ms to a day"),
        ];
        let fault = faults.iter().find(|(holds, _)| *holds);
        fault.map_or(Ok(()), |(_, fault)| Err(Error::invalid(format!("a near cache {fault}"))))
    }
}

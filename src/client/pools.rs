//! Several pools behind one name space.

use super::error::{Error, quoted};
use super::handle::Client;

/// Chooses a key's pool by the longest prefix that the key has.
///
/// ```
/// use corecache::client::{Client, Pools};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), corecache::client::Error> {
/// let sessions = Client::builder(["10.0.0.1", "10.0.0.2"]).replicas(2).build().await?;
/// let others = Client::builder(["10.0.1.1"]).build().await?;
/// let pools = Pools::new([("session:", sessions), ("", others)])?;
/// assert_eq!(pools.of("session:7").unwrap().stats().len(), 2);
/// assert_eq!(pools.of("page:home").unwrap().stats().len(), 1);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Pools(Vec<(Vec<u8>, Client)>);

impl Pools {
    /// No two prefixes may be the same. The empty one takes all keys that no other does.
    pub fn new(pools: impl IntoIterator<Item = (impl AsRef<[u8]>, Client)>) -> Result<Self, Error> {
        let mut pools: Vec<_> =
            pools.into_iter().map(|(it, pool)| (it.as_ref().to_vec(), pool)).collect();
        pools.sort_by(|(a, _), (b, _)| (b.len(), b).cmp(&(a.len(), a)));
        match pools.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => {
                Err(Error::invalid(format!("two pools have the prefix \"{}\"", quoted(&pair[0].0))))
            }
            None => Ok(Self(pools)),
        }
    }

    #[inline]
    pub fn of(&self, key: impl AsRef<[u8]>) -> Option<&Client> {
        let matches = |prefix: &[u8]| prefix.is_empty() || key.as_ref().starts_with(prefix);
        self.0.iter().find(|(prefix, _)| matches(prefix)).map(|(_, pool)| pool)
    }
}

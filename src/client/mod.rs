//! A client for a pool of corecache or memcached 1.6 servers.
//!
//! [`Client`] is async, on tokio; [`blocking::Client`] wraps it. Keys are placed by ketama, as
//! twemproxy and libmemcached place them.
//!
//! ```
//! use std::time::Duration;
//! use corecache::client::{Client, Error, Policy};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let server = corecache::Server::start(corecache::Config::from_args(["-l", "127.0.0.1:0"])?)?;
//! # let address = server.local_addr().unwrap();
//! let cache = Client::builder([address]).build().await?;
//! let minute = Duration::from_secs(60);
//!
//! cache.set("primes", &[2, 3, 5], minute).await?;
//! assert_eq!(cache.get::<Vec<u32>>("primes").await?, Some(vec![2, 3, 5]));
//!
//! // Of all callers in all processes, one runs the load. The others wait for its value.
//! let load = async { Ok::<_, Error>("a slow page".to_owned()) };
//! let page = cache.get_or_compute("page", &Policy::new(minute), load).await?;
//! assert_eq!(page, "a slow page");
//! # Ok(())
//! # }
//! ```
//!
//! With one replica, no gutter and a fixed list of nodes, a read never returns a value from before
//! a write that succeeded, unless a write that timed out lands late. `docs/cluster.md` lists every
//! case in which a read can be stale.

// `calls` holds the operations. They ask `pool` which `member`s own a key, and each member sends
// `wire` commands over its pipelined links.
pub mod blocking;
mod builder;
mod calls;
pub(crate) mod discovery;
mod error;
mod key;
mod lifetime;
mod member;
mod node;
mod placement;
mod pool;
mod value;
pub(crate) mod wire;

use std::fmt;
use std::sync::Arc;

pub use builder::Builder;
pub use calls::{FailedWrite, Policy};
pub use error::{Error, ErrorKind};
pub use key::Key;
pub use lifetime::Lifetime;
pub use member::NodeStats;
pub use node::Node;
pub use placement::{Ketama, KeyHash, Modulo, Placement};
pub use value::{Decode, Encode, Raw};
pub use wire::Tls;

/// A handle on a pool of servers. Clones share its connections, which close with the last clone.
///
/// A call may be dropped at any point: its reply is discarded, and never reaches another call.
#[derive(Clone)]
pub struct Client {
    pool: Arc<pool::Pool>,
}

impl Client {
    /// Each of `nodes` is a [`Node`], or the address of one.
    pub fn builder(nodes: impl IntoIterator<Item: Into<Node>>) -> Builder {
        Builder::new(nodes.into_iter().map(Into::into).collect())
    }

    /// Changes the pool. Nodes that stay keep their connections.
    ///
    /// A key that moves back to an earlier owner may find an old value there.
    pub fn set_nodes(&self, nodes: impl IntoIterator<Item: Into<Node>>) -> Result<(), Error> {
        if self.pool.settings.fleet_interval.is_some() {
            return Err(Error::invalid("this client takes its nodes from the fleet"));
        }
        self.pool.replace(nodes.into_iter().map(Into::into).collect())
    }

    /// This client's counters for each node, and then for each node of the gutter.
    pub fn stats(&self) -> Vec<NodeStats> {
        self.pool.members().iter().chain(self.pool.gutter()).map(|it| it.stats()).collect()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let nodes: Vec<_> = self.stats().into_iter().map(|node| node.address).collect();
        f.debug_struct("Client").field("nodes", &nodes).finish_non_exhaustive()
    }
}

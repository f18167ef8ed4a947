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
//! With one replica, no gutter, no near cache and a fixed list of nodes, a read never returns a value from before
//! a write that succeeded, unless a write that timed out lands late. `docs/cluster.md` lists every
//! case in which a read can be stale.

// `calls` holds the operations. They ask `pool` for a key's `route` to the `member`s that own it, and
// each member sends `wire` commands over its pipelined links. Forks have a pool each, and share one
// `plan`, with the `standing` of each node.
#![cfg_attr(
    not(feature = "server"),
    allow(dead_code, unused_imports, reason = "the proxy uses them")
)]

pub mod blocking;
mod builder;
mod calls;
pub(crate) mod cipher;
pub(crate) mod discovery;
pub(crate) mod errand;
mod error;
mod failed_write;
mod handle;
mod key;
mod layout;
mod lifetime;
mod limits;
mod member;
pub(crate) mod near;
mod node;
mod placement;
mod plan;
mod pool;
mod pools;
mod route;
mod session;
mod settings;
mod shadow;
mod standing;
mod value;
pub(crate) mod wire;

pub use builder::Builder;
pub use calls::Policy;
pub use error::{Error, ErrorKind};
pub use failed_write::FailedWrite;
pub use handle::Client;
pub use key::Key;
pub use lifetime::Lifetime;
pub use member::NodeStats;
pub use near::{NearCache, NearStats};
pub use node::Node;
pub use placement::{Ketama, KeyHash, Modulo, Placement};
pub use pools::Pools;
pub use session::Session;
pub use shadow::ShadowStats;
pub use value::{Decode, Encode, Raw};
pub use wire::Tls;
pub(crate) use {
    calls::Recaller,
    member::Ticket,
    placement::{Aliased, Tagged},
    standing::Flush,
};

//! The client for programs without an async runtime.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{self, Runtime};

use super::calls::Policy;
use super::error::Error;
use super::failed_write::FailedWrite;
use super::handle;
use super::key::Key;
use super::lifetime::Lifetime;
use super::member::NodeStats;
use super::near::NearStats;
use super::node::Node;
use super::session::Session;
use super::shadow::ShadowStats;
use super::value::{Decode, Encode};

/// [`super::Client`], with calls that block. Many threads can share it, or its clones.
///
/// ```
/// use corecache::client::{Client, Lifetime};
///
/// # let server = corecache::Server::start(corecache::Config::from_args(["-l", "127.0.0.1:0"])?)?;
/// # let address = server.local_addr().unwrap();
/// let cache = Client::builder([address]).build_blocking()?;
/// assert_eq!(cache.increment("visits", 2, Lifetime::FOREVER)?, 2);
/// assert_eq!(cache.get::<u64>("visits")?, Some(2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Client {
    inner: handle::Client,
    background: Arc<Background>,
}

/// The thread that runs the connections.
#[derive(Debug)]
pub(crate) struct Background(Option<Runtime>);

impl Background {
    pub fn start() -> Result<Self, Error> {
        let mut runtime = runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("cache-client").enable_all().build();
        let failed = |cause| Error::unavailable(format!("cannot start a runtime: {cause}"));
        Ok(Self(Some(runtime.map_err(failed)?)))
    }

    /// Not tokio's `block_on`, which panics if a `load` calls the client again.
    pub fn wait<T>(&self, call: impl Future<Output = T>) -> T {
        let _context = self.0.as_ref().map(Runtime::enter);
        futures_lite::future::block_on(tokio::task::unconstrained(call))
    }
}

impl Drop for Background {
    /// A plain drop would wait for a name lookup, and panic on a thread of another runtime.
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Client {
    pub(super) fn start(
        build: impl Future<Output = Result<handle::Client, Error>>,
    ) -> Result<Self, Error> {
        let background = Arc::new(Background::start()?);
        Ok(Self { inner: background.wait(build)?, background })
    }

    /// See [`super::Client::get`].
    pub fn get<T: Decode>(&self, key: impl Into<Key>) -> Result<Option<T>, Error> {
        self.background.wait(self.inner.get(key))
    }

    /// See [`super::Client::get_many`].
    pub fn get_many<T: Decode>(
        &self,
        keys: impl IntoIterator<Item: Into<Key>>,
    ) -> Vec<Result<Option<T>, Error>> {
        self.background.wait(self.inner.get_many(keys))
    }

    /// See [`super::Client::get_or_compute`].
    pub fn get_or_compute<T: Encode + Decode, E: From<Error>>(
        &self,
        key: impl Into<Key>,
        policy: &Policy,
        load: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.background.wait(self.inner.get_or_compute(key, policy, async { load() }))
    }

    /// See [`super::Client::set`].
    pub fn set<T: Encode + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
        lifetime: impl Into<Lifetime>,
    ) -> Result<(), Error> {
        self.background.wait(self.inner.set(key, value, lifetime))
    }

    /// See [`super::Client::add`].
    pub fn add<T: Encode + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
        lifetime: impl Into<Lifetime>,
    ) -> Result<bool, Error> {
        self.background.wait(self.inner.add(key, value, lifetime))
    }

    /// See [`super::Client::warm`].
    pub fn warm<K: Into<Key>, T: Encode>(
        &self,
        items: impl IntoIterator<Item = (K, T)>,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        self.background.wait(self.inner.warm(items, lifetime))
    }

    /// See [`super::Client::mark`].
    pub fn mark(&self, session: &mut Session, key: impl Into<Key>) -> Result<(), Error> {
        self.background.wait(self.inner.mark(session, key))
    }

    /// See [`super::Client::get_after`].
    pub fn get_after<T: Decode>(
        &self,
        session: &Session,
        key: impl Into<Key>,
        patience: Duration,
    ) -> Result<Option<T>, Error> {
        self.background.wait(self.inner.get_after(session, key, patience))
    }

    /// See [`super::Client::update`].
    pub fn update<T: Encode + Decode>(
        &self,
        key: impl Into<Key>,
        lifetime: impl Into<Lifetime>,
        change: impl FnMut(Option<T>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.background.wait(self.inner.update(key, lifetime, change))
    }

    /// See [`super::Client::increment`].
    pub fn increment(
        &self,
        key: impl Into<Key>,
        delta: u64,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        self.background.wait(self.inner.increment(key, delta, lifetime))
    }

    /// See [`super::Client::decrement`].
    pub fn decrement(
        &self,
        key: impl Into<Key>,
        delta: u64,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        self.background.wait(self.inner.decrement(key, delta, lifetime))
    }

    /// See [`super::Client::touch`].
    pub fn touch(&self, key: impl Into<Key>, lifetime: impl Into<Lifetime>) -> Result<bool, Error> {
        self.background.wait(self.inner.touch(key, lifetime))
    }

    /// See [`super::Client::delete`].
    pub fn delete(&self, key: impl Into<Key>) -> Result<bool, Error> {
        self.background.wait(self.inner.delete(key))
    }

    /// See [`super::Client::invalidate`].
    pub fn invalidate(&self, key: impl Into<Key>, policy: &Policy) -> Result<bool, Error> {
        self.background.wait(self.inner.invalidate(key, policy))
    }

    /// See [`super::Client::repair`].
    pub fn repair(&self, failed: &FailedWrite) -> Result<(), Error> {
        self.background.wait(self.inner.repair(failed))
    }

    /// See [`super::Client::flush_prefix`].
    pub fn flush_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<(), Error> {
        self.background.wait(self.inner.flush_prefix(prefix))
    }

    /// See [`super::Client::flush_tag`].
    pub fn flush_tag(&self, tag: &str) -> Result<(), Error> {
        self.background.wait(self.inner.flush_tag(tag))
    }

    /// See [`super::Client::flush_all`].
    pub fn flush_all(&self) -> Result<(), Error> {
        self.background.wait(self.inner.flush_all())
    }

    /// See [`super::Client::shadow_stats`].
    pub fn shadow_stats(&self) -> Option<ShadowStats> {
        self.inner.shadow_stats()
    }

    /// See [`super::Client::near_stats`].
    pub fn near_stats(&self) -> Option<NearStats> {
        self.inner.near_stats()
    }

    /// See [`super::Client::rejected_values`].
    pub fn rejected_values(&self) -> u64 {
        self.inner.rejected_values()
    }

    /// See [`super::Client::set_nodes`].
    pub fn set_nodes(&self, nodes: impl IntoIterator<Item: Into<Node>>) -> Result<(), Error> {
        self.inner.set_nodes(nodes)
    }

    /// See [`super::Client::stats`].
    pub fn stats(&self) -> Vec<NodeStats> {
        self.inner.stats()
    }
}

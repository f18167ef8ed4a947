//! The addresses of host names, looked up in the background.
//!
//! A lookup outlives the call that started it, and its result serves later calls. So a slow or
//! failing resolver costs only the calls before a name's first answer.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::client::error::{Error, ErrorKind};

/// With addresses at hand, a lookup is waited for only this long after its start.
const REFRESH_WAIT: Duration = Duration::from_millis(20);
/// Beyond these, the name that was looked up longest ago is forgotten.
const NAMES_MAX: usize = 4096;

type Lookup = fn(String) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>>;

/// Clones share what they know.
#[derive(Clone)]
pub struct Names {
    known: Arc<Mutex<HashMap<String, watch::Sender<Name>>>>,
    lookup: Lookup,
}

struct Name {
    /// The last good ones, with port 0.
    addresses: Vec<SocketAddr>,
    failure: String,
    asked_at: Instant,
    is_being_asked: bool,
}

impl Default for Names {
    fn default() -> Self {
        Self::with(|host| {
            Box::pin(async { tokio::net::lookup_host((host, 0)).await.map(Iterator::collect) })
        })
    }
}

impl Names {
    pub fn with(lookup: Lookup) -> Self {
        Self { known: Arc::default(), lookup }
    }

    /// Never empty. The ports are 0.
    pub async fn resolve(&self, host: &str, patience: Duration) -> Result<Vec<SocketAddr>, Error> {
        if let Ok(ip) = host.parse() {
            return Ok(vec![SocketAddr::new(ip, 0)]);
        }
        let mut name = self.refresh(host);
        let deadline = match &*name.borrow() {
            Name { addresses, .. } if addresses.is_empty() => Instant::now() + patience,
            Name { asked_at, .. } => *asked_at + REFRESH_WAIT.min(patience / 4),
        };
        let is_late = timeout_at(deadline, name.wait_for(|it| !it.is_being_asked)).await.is_err();
        let Name { addresses, failure, .. } = &*name.borrow();
        if !addresses.is_empty() {
            Ok(addresses.clone())
        } else if is_late {
            Err(Error::new(ErrorKind::TimedOut, "cannot connect: the DNS lookup has not ended yet"))
        } else {
            Err(Error::unavailable(format!("cannot connect: the DNS lookup failed: {failure}")))
        }
    }

    /// Starts a lookup, unless one is under way.
    fn refresh(&self, host: &str) -> watch::Receiver<Name> {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if known.len() >= NAMES_MAX
            && let Some(oldest) = known.values().map(|it| it.borrow().asked_at).min()
        {
            known.retain(|other, it| other == host || it.borrow().asked_at > oldest);
        }
        let name = known.entry(host.into()).or_insert_with(|| {
            let (addresses, failure, is_being_asked) = Default::default();
            watch::Sender::new(Name {
                addresses,
                failure,
                asked_at: Instant::now(),
                is_being_asked,
            })
        });
        if !name.borrow().is_being_asked {
            name.send_modify(|it| (it.asked_at, it.is_being_asked) = (Instant::now(), true));
            let (name, lookup) = (name.clone(), (self.lookup)(host.into()));
            tokio::spawn(async move {
                let found = lookup.await;
                name.send_modify(|name| name.learn(found));
            });
        }
        name.subscribe()
    }
}

impl Name {
    fn learn(&mut self, found: io::Result<Vec<SocketAddr>>) {
        self.is_being_asked = false;
        match found {
            Ok(addresses) if addresses.is_empty() => {
                self.failure = "the name has no address".into()
            }
            Ok(addresses) => self.addresses = addresses,
            Err(error) => self.failure = error.to_string(),
        }
    }
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_slow_or_failing_resolver_costs_only_the_first_calls() {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
    static LOOKUPS: AtomicU8 = AtomicU8::new(0);
    let names = Names::with(|_| {
        let number = LOOKUPS.fetch_add(1, Relaxed) + 1;
        Box::pin(async move {
            tokio::time::sleep(Duration::from_millis(1200)).await;
            let found = vec![([127, 0, 0, number], 0).into()];
            if number == 3 { Err(io::Error::other("no such name")) } else { Ok(found) }
        })
    });
    let resolve = async || names.resolve("cache", Duration::from_secs(1)).await;
    assert!(resolve().await.unwrap_err().to_string().contains("DNS"));
    let mut seen = Vec::new();
    for _ in 0..5 {
        let started = Instant::now();
        seen.push(resolve().await.unwrap()[0].ip().to_string());
        assert!(started.elapsed() <= Duration::from_millis(210));
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    assert_eq!(seen, [1, 1, 2, 2, 4].map(|last| format!("127.0.0.{last}")));
}

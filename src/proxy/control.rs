//! Putting settings into effect, at the start and at each reload.
//!
//! All that can fail comes first and changes nothing, so that bad settings leave the old ones in force.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::config::{Door, PoolSpec, Spec};
use super::listener::{Listener, Welcome};
use super::report::Proxy;
use super::worker::{Current, Entrance};
use crate::client::{Client, Pools};
use crate::config::Address;

const DRAIN_PAUSE: Duration = Duration::from_millis(5);

pub struct Control {
    proxy: Arc<Proxy>,
    pools: Vec<Running>,
    doors: Vec<Open>,
}

#[derive(Clone)]
struct Running {
    spec: PoolSpec,
    /// By worker.
    forks: Vec<Client>,
}

struct Open {
    door: Door,
    welcome: Arc<Welcome>,
    /// Its address in use and its task. `None` once it only has the connections of earlier settings.
    listening: Option<(Address, JoinHandle<()>)>,
}

impl Control {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        Self { proxy, pools: Vec::new(), doors: Vec::new() }
    }

    pub fn addresses(&self) -> Vec<String> {
        self.doors.iter().filter_map(|it| Some(it.listening.as_ref()?.0.to_string())).collect()
    }

    pub async fn apply(&mut self, spec: &Spec) -> Result<(), String> {
        let (mut pools, mut unclaimed) = (Vec::new(), Vec::from_iter(&self.pools));
        for pool in &spec.pools {
            let before = predecessor(pool, &spec.pools, &unclaimed).map(|at| unclaimed.remove(at));
            pools.push(
                self.start(pool, before)
                    .await
                    .map_err(|error| format!("pool {}: {error}", pool.name))?,
            );
        }
        let (mut kept, mut added) = (vec![None; self.doors.len()], Vec::new());
        for door in &spec.doors {
            let is_it = |&at: &usize| {
                let open = &self.doors[at];
                open.door.address == door.address && open.listening.is_some() && kept[at].is_none()
            };
            match (0..self.doors.len()).find(is_it) {
                Some(at) => kept[at] = Some(door),
                None => {
                    // It waits for an address that is taken, and this thread accepts the clients.
                    let address = door.address.clone();
                    let listener = tokio::task::spawn_blocking(|| Listener::bind(address)).await;
                    let listener = listener.unwrap_or_else(|error| Err(error.into()));
                    added.push((
                        door,
                        listener
                            .map_err(|it| format!("cannot listen on {}: {it}", door.address))?,
                    ));
                }
            }
        }

        pools.iter().for_each(|pool| pool.forks[0].take_office());
        self.proxy
            .pools
            .set(pools.iter().map(|it| (it.spec.name.clone(), it.forks.clone())).collect());
        self.proxy.connections_max.store(spec.connections_max, Relaxed);
        let expiries = spec.doors.iter().filter_map(|door| Some(door.tls.as_ref()?.1));
        self.proxy.certificate_expires_at.set(expiries.min());
        self.pools = pools;
        for (mut open, door) in std::mem::take(&mut self.doors).into_iter().zip(kept) {
            match door {
                Some(door) => open.door = door.clone(),
                None => open.listening.take().into_iter().for_each(|(_, task)| task.abort()),
            }
            open.welcome.tls.set(open.door.tls_settings());
            for (worker, entrance) in open.welcome.entrances.iter().enumerate() {
                entrance.set(self.entrance(&open.door, worker, spec));
            }
            let has_connections = open.welcome.entrances.iter().any(|it| Arc::strong_count(it) > 1);
            self.doors.extend(Some(open).filter(|it| it.listening.is_some() || has_connections));
        }
        added.into_iter().for_each(|(door, listener)| self.open(door, listener, spec));
        Ok(())
    }

    /// Closes the listeners, and lets the requests under way finish until `cut_off`. Then it names the
    /// nodes that have yet to be repaired.
    pub async fn stop(self, cut_off: impl Future) {
        for (_, task) in self.doors.into_iter().filter_map(|open| open.listening) {
            task.abort();
            let _ = task.await;
        }
        self.proxy.workers.iter().for_each(|worker| _ = worker.drain.set(()));
        let drained = async {
            while self.proxy.connections() > 0 {
                tokio::time::sleep(DRAIN_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            () = drained => {}
            _ = cut_off => log::warn!("closing {} connections that are still busy", self.proxy.connections()),
        }
        for node in self
            .pools
            .iter()
            .flat_map(|pool| pool.forks[0].stats())
            .filter(|it| it.missed_writes > 0)
        {
            log::warn!(
                "{} has missed writes: flush it before any proxy reads from it",
                node.address
            );
        }
    }

    async fn start(
        &self,
        spec: &PoolSpec,
        before: Option<&Running>,
    ) -> Result<Running, crate::client::Error> {
        let is_unchanged = |it: &&Running| {
            it.spec
                == PoolSpec {
                    name: it.spec.name.clone(),
                    prefixes: it.spec.prefixes.clone(),
                    ..spec.clone()
                }
        };
        if let Some(running) = before.filter(is_unchanged) {
            return Ok(Running { spec: spec.clone(), forks: running.forks.clone() });
        }
        let client = spec.builder()?.build_after(before.map(|it| &it.forks[0])).await?;
        let workers = self.proxy.workers.iter();
        let forks =
            workers.map(|it| client.fork_within(&it.runtime, Some(it.budget.clone()))).collect();
        Ok(Running { spec: spec.clone(), forks })
    }

    fn open(&mut self, door: &Door, listener: Listener, spec: &Spec) {
        let entrance = |worker| Current::new(self.entrance(door, worker, spec)).into();
        let entrances = (0..self.proxy.workers.len()).map(entrance).collect();
        let welcome = Arc::new(Welcome { tls: Current::new(door.tls_settings()), entrances });
        let address = listener.address.clone();
        let task = tokio::spawn(listener.run(self.proxy.clone(), welcome.clone()));
        self.doors.push(Open { door: door.clone(), welcome, listening: Some((address, task)) });
    }

    fn entrance(&self, door: &Door, worker: usize, spec: &Spec) -> Entrance {
        let is_behind = |it: &&Running| door.pool.as_ref().is_none_or(|name| *name == it.spec.name);
        let behind = || self.pools.iter().filter(is_behind).map(|it| (&it.spec, &it.forks[worker]));
        let routes =
            behind().flat_map(|(pool, client)| pool.prefixes.iter().map(|it| (it, client.clone())));
        Entrance {
            pools: Pools::new(routes).expect("the prefixes were checked"),
            clients: behind().map(|(pool, client)| (pool.name.clone(), client.clone())).collect(),
            users: door.users.clone(),
            item_bytes_max: spec.item_bytes_max,
        }
    }
}

/// The pool of the same name, or else one whose name is gone and that shares a node with it.
fn predecessor(pool: &PoolSpec, all: &[PoolSpec], running: &[&Running]) -> Option<usize> {
    let is_renamed = |old: &PoolSpec| {
        let has = |address| pool.members.nodes.iter().any(|it| it.address() == address);
        all.iter().all(|it| it.name != old.name)
            && old.members.nodes.iter().any(|it| has(it.address()))
    };
    let namesake = running.iter().position(|it| it.spec.name == pool.name);
    namesake.or_else(|| running.iter().position(|it| is_renamed(&it.spec)))
}

//! Whole nodes on the simulated network, each with a cache that only knows which flushes it owes.
//!
//! The seed decides the faults. chitchat draws its own partners, so no two runs are the same.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::network::{Links, Port};
use crate::config::{self, MasterKey};
use crate::fleet::ledger::Effects;
use crate::fleet::node::{Cache, Node, Start};
use crate::fleet::saved::Saved;
use crate::protocol::Invalidation;
use crate::stats::fleet::FleetView;
use crate::worker::{Answer, FleetFlush};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Contents {
    /// The flushes that concern its items, and that it has not applied.
    pub owed: HashSet<(String, u64)>,
    /// The tenant of each.
    pub self_flushes: Vec<String>,
    pub view: FleetView,
    pub is_stuck: bool,
    outbox: VecDeque<FleetFlush>,
}

#[derive(Clone, Default)]
struct ModelCache {
    contents: Arc<Mutex<Contents>>,
    bell: Arc<Notify>,
}

impl Cache for ModelCache {
    fn bell(&self) -> Arc<Notify> {
        self.bell.clone()
    }

    fn next_flush(&self) -> Option<FleetFlush> {
        self.contents.lock().unwrap().outbox.pop_front()
    }

    fn answer(&self, flush: FleetFlush) {
        flush.answer.set(Ok(())).unwrap();
    }

    fn apply(&self, tenant: &str, effects: &Effects) {
        let mut contents = self.contents.lock().unwrap();
        if effects.must_empty {
            contents.owed.retain(|it| it.0 != tenant);
            contents.self_flushes.push(tenant.into());
        }
        effects.flushes.iter().for_each(|it| _ = contents.owed.remove(&(tenant.into(), it.hash)));
    }

    fn publish(&self, view: FleetView) {
        let mut contents = self.contents.lock().unwrap();
        let is_same = view.members == contents.view.members;
        assert!(view.version >= contents.view.version + u64::from(!is_same), "a version fell");
        contents.view = view;
    }

    fn wake(&self) {}

    fn is_stopping(&self) -> bool {
        false
    }

    fn call_cores(&mut self) -> bool {
        !self.contents.lock().unwrap().is_stuck
    }

    fn unix_time(&self) -> Duration {
        static FIRST_LOOK: LazyLock<Instant> = LazyLock::new(Instant::now);
        // Another test's virtual time may be far ahead.
        const DAY: Duration = Duration::from_secs(86_400);
        Duration::from_secs(1_800_000_000) + (Instant::now() + DAY).duration_since(*FIRST_LOOK)
    }
}

#[derive(Default)]
struct Host {
    cache: ModelCache,
    run: Option<(oneshot::Sender<()>, JoinHandle<Vec<u8>>)>,
    file: Option<Vec<u8>>,
}

pub struct World {
    hosts: Vec<Host>,
    links: Arc<Mutex<Links>>,
    pub random: fastrand::Rng,
    /// The first so many hosts.
    pub seed_hosts: usize,
    /// Seeds beside those.
    pub seed_names: Vec<String>,
    pub seed: u64,
}

pub fn address(host: usize) -> SocketAddr {
    ([127, 0, (host >> 8) as u8, host as u8], 7946).into()
}

impl World {
    /// Returns once all agree.
    pub async fn new(seed: u64, hosts: usize, seed_hosts: usize) -> Self {
        let (links, random) = (Links::new(seed), fastrand::Rng::with_seed(seed));
        let all = (0..hosts).map(|_| Host::default()).collect();
        let mut world =
            Self { hosts: all, links, random, seed_hosts, seed_names: Vec::new(), seed };
        world.start(0).await;
        for joined in (1..hosts).map(|host| world.launch(host)).collect::<Vec<_>>() {
            joined.await.unwrap();
        }
        world.agree().await;
        world
    }

    pub fn links(&self) -> MutexGuard<'_, Links> {
        self.links.lock().unwrap()
    }

    pub fn cache(&self, host: usize) -> MutexGuard<'_, Contents> {
        self.hosts[host].cache.contents.lock().unwrap()
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.hosts.len()).filter(|&host| self.hosts[host].run.is_some()).collect()
    }

    pub fn cut_off(&self, host: usize) {
        self.links().sides.insert(address(host), host + 1);
    }

    pub fn heal(&self) {
        self.links().sides.clear();
    }

    /// Warm if it has a file. Returns once it serves.
    pub async fn start(&mut self, host: usize) {
        self.launch(host).await.unwrap();
    }

    pub fn launch(&mut self, host: usize) -> oneshot::Receiver<()> {
        let settings = config::Fleet {
            address: address(host),
            seeds: (0..self.seed_hosts)
                .map(|host| address(host).to_string())
                .chain(self.seed_names.clone())
                .collect(),
            keys: vec![MasterKey([7; 32])],
            zone: None,
        };
        let (origin, port) = (self.random.u64(..), Port::open(&self.links, address(host)));
        let file = self.hosts[host].file.take();
        if file.is_none() {
            self.hosts[host].cache = ModelCache::default();
        }
        let cache = self.hosts[host].cache.clone();
        let ((stop, stopped), (report, joined)) = (oneshot::channel(), oneshot::channel());
        let scout = self.links.clone();
        let run = tokio::spawn(async move {
            let has_items = file.is_some();
            let saved = file.map_or(Saved::new(origin), |it| Saved::decode(&it, origin).unwrap());
            let cache_address = settings.address;
            let start =
                Start { settings: &settings, cache_address, origin, saved, has_items, scout };
            let mut node = Node::join(start, Box::new(port), cache).await.unwrap();
            let _ = report.send(());
            tokio::select! {
                error = node.serve() => panic!("{error}"),
                _ = stopped => node.leave().await.encode(),
            }
        });
        assert!(self.hosts[host].run.replace((stop, run)).is_none());
        joined
    }

    pub async fn stop(&mut self, host: usize) {
        let (stop, run) = self.hosts[host].run.take().unwrap();
        drop(stop);
        self.hosts[host].file = Some(run.await.unwrap());
    }

    /// Makes chitchat's task panic, and returns whether the node then ended in failure.
    pub async fn break_gossip(&mut self, host: usize) -> bool {
        self.links().broken = Some(address(host));
        let (_stop, run) = self.hosts[host].run.take().unwrap();
        timeout(PATIENCE, run).await.is_ok_and(|end| end.is_err_and(|error| error.is_panic()))
    }

    pub async fn kill(&mut self, host: usize) {
        let (_stop, run) = self.hosts[host].run.take().unwrap();
        run.abort();
        assert!(run.await.unwrap_err().is_cancelled());
    }

    /// Returns at once, and the answer is set when the flushes are in the log.
    pub fn submit(&mut self, origin: usize, tenant: &str, count: usize) -> Answer {
        let mut last = Answer::default();
        for _ in 0..count {
            let invalidation = Invalidation { hash: self.random.u64(..), prefix_bytes: 5 };
            for host in (0..self.hosts.len()).filter(|&host| host != origin) {
                self.cache(host).owed.insert((tenant.into(), invalidation.hash));
            }
            let flush = super::request(tenant, invalidation);
            last = flush.answer.clone();
            self.cache(origin).outbox.push_back(flush);
        }
        self.hosts[origin].cache.bell.notify_one();
        last
    }

    pub async fn flush(&mut self, origin: usize, tenant: &str, count: usize) {
        let answer = self.submit(origin, tenant, count);
        self.wait("the flushes are in the log", |_| answer.get().is_some()).await;
    }

    /// Returns how long it took.
    pub async fn wait(&self, what: &str, is_done: impl Fn(&Self) -> bool) -> Duration {
        let started_at = Instant::now();
        while !is_done(self) {
            assert!(started_at.elapsed() < PATIENCE, "seed {}: waited until {what}", self.seed);
            sleep((started_at.elapsed() / 100).max(Duration::from_millis(1))).await;
        }
        started_at.elapsed()
    }

    /// Until the running nodes list each other, under one version.
    pub async fn agree(&self) -> Duration {
        let running = self.running();
        let is_agreed = |world: &Self| {
            let version = world.cache(running[0]).view.version;
            running.iter().all(|&host| {
                let view = &world.cache(host).view;
                let listed = view.members.iter().map(|member| member.address);
                view.version == version && listed.eq(running.iter().copied().map(address))
            })
        };
        self.wait("all agree on the list", is_agreed).await
    }

    pub async fn deliver_to(&self, hosts: &[usize]) -> Duration {
        let has_all = |world: &Self| hosts.iter().all(|&host| world.cache(host).owed.is_empty());
        self.wait("every flush has arrived", has_all).await
    }

    pub async fn deliver(&self) -> Duration {
        self.deliver_to(&self.running()).await
    }

    #[track_caller]
    pub fn check_no_self_flush(&self) {
        for host in 0..self.hosts.len() {
            assert_eq!(self.cache(host).self_flushes, [""; 0], "seed {}, host {host}", self.seed);
        }
    }
}

pub async fn pass(secs: u64) {
    sleep(Duration::from_secs(secs)).await;
}

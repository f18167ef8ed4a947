//! Keeps the copies: it fetches them, and follows the feed of each node that they come from.
//!
//! Concurrent misses of a key share one fetch. A copy that has had two hits is fetched again as
//! soon as its item changes. A hit on a copy that is over 5 s old has it fetched in the background,
//! so that its node does not evict the item as unused.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, PoisonError, RwLock, Weak};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::change;
use super::copies::{Copies, Copy, Fetch, Found, Moment, Origin};
use super::follower::Follower;
use super::hearing::Hearing;
use super::options::NearCache;
use crate::client::error::Error;
use crate::client::key::Key;
use crate::client::member::Member;
use crate::client::standing::Standing;
use crate::client::wire::{Command, Endpoint, Verb};

const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(2)];
/// After one answer of a feed.
const REFRESHES_MAX: usize = 1024;
/// A fetch wins a stale item's lease, and passing that on changes the item's CAS token.
const STALE_ITEM_PAUSE: Duration = Duration::from_secs(10);
const HIT_COUNTERS: usize = 64;

/// What a [near cache](crate::client::Builder::near_cache) has done, in all clones and forks of its client.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct NearStats {
    /// Reads that a copy has answered.
    pub hits: u64,
    /// Other reads under its prefixes.
    pub misses: u64,
    /// Requests for copies, with those in the background.
    pub fetches: u64,
    pub items: u64,
    pub bytes: u64,
    /// Nodes whose copies can be served now.
    pub nodes_heard: u64,
}

/// By the address of the node's [`Standing`], which is kept so that no other gets it.
type Hearings = HashMap<usize, (Arc<Hearing>, Arc<Standing>)>;

pub struct Near {
    options: NearCache,
    copies: Copies,
    started: Instant,
    hearings: RwLock<Hearings>,
    /// Threads that shared one would queue for it.
    hits: Box<[Counter]>,
    misses: Counter,
    fetches: Counter,
}

#[derive(Default)]
#[repr(align(128))]
struct Counter(AtomicU64);

impl Near {
    pub fn new(options: NearCache) -> Self {
        let (hearings, misses, fetches) = Default::default();
        let hits = (0..HIT_COUNTERS).map(|_| Counter::default()).collect();
        let (copies, started) = (Copies::new(options.bytes_max), Instant::now());
        Self { options, copies, started, hearings, hits, misses, fetches }
    }

    /// Subscribes to the nodes' feeds. It fails if one refuses, but not if one is down.
    pub async fn start(self: &Arc<Self>, members: &[Arc<Member>]) -> Result<(), Error> {
        let begin = |member: &Arc<Member>| {
            let (first, outcome) = oneshot::channel();
            self.begin_hearing(member, Some(first));
            outcome
        };
        for outcome in members.iter().map(begin).collect::<Vec<_>>() {
            if let Ok(Err(error)) = outcome.await
                && !error.is_outage()
            {
                return Err(error);
            }
        }
        Ok(())
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        self.options.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    #[inline]
    pub fn get<T>(
        self: &Arc<Self>,
        key: &[u8],
        plan_version: u64,
        read: impl FnOnce(&Copy) -> T,
    ) -> Option<T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static COUNTER: usize = THREADS.fetch_add(1, Relaxed) % HIT_COUNTERS);
        let now = self.now();
        let read = |copy: &Arc<Copy>| (read(copy), copy.claim_renewal(now).then(|| copy.clone()));
        let (found, due) = self.copies.get(key, Moment { now, plan_version }, read)?;
        self.hits[COUNTER.with(|it| *it)].0.fetch_add(1, Relaxed);
        if let Some(copy) = due {
            self.refresh(key, &copy);
        }
        Some(found)
    }

    /// After a miss. The request goes out at once, unless one is under way. `owner` is `None` if the key
    /// cannot be copied for now.
    pub fn fetch(
        self: &Arc<Self>,
        key: &Key,
        (owner, plan_version): (Option<Arc<Member>>, u64),
    ) -> impl Future<Output = Found> + use<> {
        self.misses.0.fetch_add(1, Relaxed);
        let now = self.now();
        let fetch = owner.and_then(|owner| self.board(key.as_bytes(), &owner, plan_version));
        async move {
            let Some((fetch, is_own)) = fetch else { return Found::Unknown };
            match fetch.outcome.wait().await {
                // The item may have expired before this caller came.
                Found::Copy(copy) if !is_own && !copy.is_alive(now) => Found::Unknown,
                found => found.clone(),
            }
        }
    }

    pub fn ttl_secs(&self, copy: &Copy) -> Option<u64> {
        copy.ttl_secs(self.now())
    }

    pub fn forget(&self, key: &[u8]) {
        self.copies.forget(key);
    }

    pub fn forget_all(&self) {
        let hearings = self.hearings.read().unwrap_or_else(PoisonError::into_inner);
        hearings.values().for_each(|(hearing, _)| hearing.void());
    }

    pub fn stats(&self) -> NearStats {
        let ((items, bytes), now) = (self.copies.size(), self.now());
        let hearings = self.hearings.read().unwrap_or_else(PoisonError::into_inner);
        NearStats {
            hits: self.hits.iter().map(|it| it.0.load(Relaxed)).sum(),
            misses: self.misses.0.load(Relaxed),
            fetches: self.fetches.0.load(Relaxed),
            items,
            bytes,
            nodes_heard: hearings.values().filter_map(|it| it.0.epoch_at(now)).count() as u64,
        }
    }

    #[inline]
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    #[cold]
    fn refresh(self: &Arc<Self>, key: &[u8], old: &Copy) {
        if let Some(member) = old.origin.member.upgrade() {
            self.board(key, &member, old.origin.plan_version);
        }
    }

    /// The key's fetch, and whether it is new. `None` while the node is not heard.
    fn board(
        self: &Arc<Self>,
        key: &[u8],
        member: &Arc<Member>,
        plan_version: u64,
    ) -> Option<(Arc<Fetch>, bool)> {
        let hearings = self.hearings.read().unwrap_or_else(PoisonError::into_inner);
        let known = hearings.get(&id_of(member.standing())).map(|it| it.0.clone());
        drop(hearings);
        let hearing = known.unwrap_or_else(|| self.begin_hearing(member, None));
        let asked_at = self.now();
        if self.copies.barred.get(key).is_some_and(|until| asked_at < until) {
            return None;
        }
        let ends_at =
            if self.options.has_feed { Duration::MAX } else { asked_at + self.options.staleness };
        let (epoch, weak) = (hearing.epoch_at(asked_at)?, Arc::downgrade(member));
        let origin = Origin { member: weak, hearing, epoch, plan_version, asked_at, ends_at };
        let (fetch, is_new) = self.copies.board(key, origin);
        if is_new {
            self.fetches.0.fetch_add(1, Relaxed);
            let (near, key, found) = (self.clone(), Key::as_stored(key), Found::Unknown);
            member.spawn(Landing { near, key, fetch: fetch.clone(), found }.run(member.clone()));
        }
        Some((fetch, is_new))
    }

    fn begin_hearing(self: &Arc<Self>, member: &Member, first: Option<First>) -> Arc<Hearing> {
        let (standing, hearing) = (member.standing().clone(), Arc::<Hearing>::default());
        let mut hearings = self.hearings.write().unwrap_or_else(PoisonError::into_inner);
        if let Some((begun, _)) = hearings.get(&id_of(&standing)) {
            return begun.clone();
        } else if !self.options.has_feed {
            hearing.extend(Duration::MAX, Duration::ZERO);
            hearings.retain(|_, (hearing, standing)| {
                let has_left = standing.arrears.has_left();
                has_left.then(|| hearing.lose()).is_none()
            });
        }
        hearings.insert(id_of(&standing), (hearing.clone(), standing.clone()));
        drop(hearings);
        if self.options.has_feed {
            let (near, hearing) = (Arc::downgrade(self), hearing.clone());
            member
                .spawn(Listener { near, standing, hearing, first }.run(member.endpoint().clone()));
        }
        hearing
    }
}

fn id_of(standing: &Arc<Standing>) -> usize {
    Arc::as_ptr(standing).addr()
}

/// A fetch lands also if its runtime stops, since other runtimes may wait for it.
struct Landing {
    near: Arc<Near>,
    key: Key,
    fetch: Arc<Fetch>,
    found: Found,
}

impl Landing {
    async fn run(mut self, member: Arc<Member>) {
        let get = Command { verb: Verb::GetIfRoom, ..Command::get(&self.key, "") };
        self.found = match member.send(&self.key, get).await {
            Ok(item) if item.has_won => {
                let until = self.near.now() + STALE_ITEM_PAUSE;
                self.near.copies.barred.insert(self.key.as_bytes().into(), until);
                let _ = member.send(&self.key, Command::pass_lease_on(&self.key, item.token)).await;
                Found::Unknown
            }
            Ok(item) if !item.is_done() => Found::Missing,
            Ok(item) if item.is_hit() && !item.is_taken && !item.room.is_refused() => {
                Found::Copy(Copy::new(item.value, item.ttl_secs, self.fetch.origin.clone()).into())
            }
            Ok(_) => Found::Unknown,
            Err(error) => Found::Failed(error),
        };
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        let found = std::mem::replace(&mut self.found, Found::Unknown);
        self.near.copies.land(self.key.as_bytes(), &self.fetch, found);
    }
}

/// Gets the outcome of the first attempt to subscribe.
type First = oneshot::Sender<Result<(), Error>>;

/// Follows one node for as long as it is in the pool.
struct Listener {
    near: Weak<Near>,
    standing: Arc<Standing>,
    hearing: Arc<Hearing>,
    first: Option<First>,
}

impl Listener {
    async fn run(mut self, endpoint: Endpoint) {
        let [mut pause, pause_max] = RETRY_PAUSES;
        let mut has_complained = false;
        while let Err(error) = self.listen(&endpoint, &mut pause).await {
            self.hearing.lose();
            let error = error.at(&endpoint.address);
            match self.first.take() {
                Some(first) => drop(first.send(Err(error))),
                None if error.is_outage() || std::mem::replace(&mut has_complained, true) => {}
                None => log::error!("keeping no near copies from {error}"),
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(pause_max);
        }
    }

    fn near(&self) -> Option<Arc<Near>> {
        self.near.upgrade().filter(|_| !self.standing.arrears.has_left())
    }

    async fn listen(&mut self, endpoint: &Endpoint, pause: &mut Duration) -> Result<(), Error> {
        let Some(near) = self.near() else { return Ok(()) };
        let (NearCache { prefixes, staleness, .. }, asked_at) = (near.options.clone(), near.now());
        let mut follower = Follower::open(endpoint, &prefixes, staleness).await?;
        self.hearing.extend(asked_at + staleness, near.now());
        drop((near, self.first.take().map(|first| first.send(Ok(())))));
        while let Some(near) = self.near() {
            let (asked_at, mut hot) = (near.now(), Vec::new());
            let hear = |line: &[u8]| {
                let changed = change::apply(line, &prefixes, (&near.copies, &self.hearing));
                hot.extend(changed.filter(|_| hot.len() < REFRESHES_MAX));
            };
            follower.poll(hear).await?;
            self.hearing.extend(asked_at + staleness, near.now());
            hot.iter().for_each(|(key, copy)| near.refresh(key, copy));
            *pause = RETRY_PAUSES[0];
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.hearing.lose();
        if let Some(near) = self.near.upgrade() {
            let mut hearings = near.hearings.write().unwrap_or_else(PoisonError::into_inner);
            hearings.remove(&id_of(&self.standing));
        }
    }
}

//! One node's gossip: what chitchat has learned goes to the cache, and the cache's flushes out.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use chitchat::{
    Chitchat, ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, spawn_chitchat,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::bulletin::{self, Bulletin};
use super::chunk::Origin;
use super::contacts::Contacts;
use super::digest::Acquaintance;
use super::frame::Keys;
use super::ledger::Effects;
use super::logs::Logs;
use super::members::{LIST_KEY, Members, NODE_KEY};
use super::saved::Saved;
use super::seeds::{Scout, Seeds};
use super::wire::{Network, SharedNotes, Wire};
use crate::config;
use crate::stats::fleet::{FleetView, Member};
use crate::worker::FleetFlush;

const ROUND: Duration = Duration::from_millis(250);
const STEP: Duration = Duration::from_millis(100);
/// While flushes wait for the rate.
const SHORT_STEP: Duration = Duration::from_millis(2);
const CHORE_INTERVAL: Duration = Duration::from_millis(500);
/// Long enough for a balancer to forget the flow, and choose another node.
const FORWARDER_PAUSE_MAX: Duration = Duration::from_secs(150);
/// chitchat hands out a dead node's state for half of this.
const DEAD_NODE_LIFE: Duration = Duration::from_secs(120);
/// News goes at once to so many nodes.
const FANOUT: usize = 6;
/// Between two such pushes. An exchange grows with the fleet.
const PUSH_PAUSE_MIN: Duration = Duration::from_millis(10);
const PUSH_PAUSE_PER_NODE: Duration = Duration::from_micros(500);
/// At the start, for a node that serves to answer; and then for all that it knows. Both begin anew
/// while logs are arriving.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
const CATCH_UP_WAIT: Duration = Duration::from_secs(10);
const START_WAIT_MAX: Duration = Duration::from_secs(60);
/// Of the saved contacts, so many are asked at the start. Older ones are likely to be gone.
const FIRST_CONTACTS: usize = 32;
/// A core is stuck once it has missed the calls of so many chores.
const MISSED_CALLS_MAX: u32 = 6;
const LEAVE_WAIT: Duration = Duration::from_secs(1);

/// The server around a node.
pub trait Cache {
    /// Rung for each flush of a client.
    fn bell(&self) -> Arc<Notify>;
    fn next_flush(&self) -> Option<FleetFlush>;
    /// It is in the log.
    fn answer(&self, flush: FleetFlush);
    /// It holds for the node's ledger from here on, also across a save.
    fn apply(&self, tenant: &str, effects: &Effects);
    fn publish(&self, view: FleetView);
    /// After `answer` and `apply`.
    fn wake(&self);
    fn is_stopping(&self) -> bool;
    /// Calls the cores, and returns whether all have answered the call before.
    fn call_cores(&mut self) -> bool;
    fn unix_time(&self) -> Duration;
}

pub struct Start<'a> {
    pub settings: &'a config::Fleet,
    pub cache_address: SocketAddr,
    /// Random.
    pub origin: Origin,
    pub saved: Saved,
    pub has_items: bool,
    pub scout: Arc<dyn Scout>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Joining { has_items: bool },
    Serving,
    Leaving,
}

/// Whether a node has told this one all that it knows. It is complete too if there can be none.
enum CatchUp {
    Complete,
    Partial,
    Unanswered,
}

pub struct Node<C> {
    cache: C,
    gossip: ChitchatHandle,
    notes: SharedNotes,
    bell: Arc<Notify>,
    phase: Phase,
    logs: Logs,
    members: Members,
    contacts: Contacts,
    seeds: Seeds,
    bulletin: Bulletin,
    missed_calls: u32,
    random: Xoshiro256PlusPlus,
    has_news: bool,
    log_read_at: Instant,
    pushes_at: Instant,
    chores_at: Instant,
    serves_since: Instant,
    forwarders_at: Instant,
}

impl<C: Cache> Node<C> {
    /// Returns once the cache may serve.
    pub async fn join(
        start: Start<'_>,
        network: Box<dyn Network>,
        cache: C,
    ) -> anyhow::Result<Self> {
        let Start { settings, cache_address, origin, saved, has_items, scout } = start;
        let (notes, keys) = (SharedNotes::default(), Keys::new(&settings.keys));
        notes.lock().acquaintance.known.insert(origin);
        let wire = Wire::new(network, keys, settings.address, origin, notes.clone());
        let config = gossip_config(settings, origin);
        let gossip = spawn_chitchat(config, Vec::new(), &wire.into_transport()).await?;
        let (bell, now) = (cache.bell(), Instant::now());
        let ring = bell.clone();
        gossip.chitchat().lock().await.subscribe_event("", move |_| ring.notify_one()).forever();
        let zone = settings.zone.clone();
        let own = Member { address: cache_address, zone, gossip_address: settings.address };
        let mut contacts = Contacts::default();
        contacts.note(&saved.contacts, now);
        // An earlier run may have shown the clock's present version.
        let version = saved.version.max(bulletin::version_at(cache.unix_time()));
        let mut node = Self {
            cache,
            gossip,
            notes,
            bell,
            phase: Phase::Joining { has_items },
            logs: saved.logs,
            members: Members::new(origin, own, version, now),
            contacts,
            seeds: Seeds::start(&settings.seeds, settings.address, &scout),
            bulletin: Bulletin::default(),
            missed_calls: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(origin),
            has_news: false,
            log_read_at: now,
            pushes_at: now,
            chores_at: now,
            serves_since: now,
            forwarders_at: now,
        };
        match node.catch_up(&saved.contacts).await {
            CatchUp::Complete => {}
            // With no items it has missed nothing, and the first node of a fleet finds nobody.
            CatchUp::Unanswered if !has_items => log::info!("no other node has answered yet"),
            _ => log::warn!(
                "serving without having caught up with the cluster; flushes apply as they come"
            ),
        }
        node.step().await;
        let (version, started_at) = (node.members.version, Instant::now());
        while bulletin::is_early(version, node.cache.unix_time())
            && started_at.elapsed() < ANSWER_WAIT
        {
            tokio::time::sleep(STEP / 4).await;
            node.step().await;
        }
        node.logs.give_up(None);
        node.hand_over_effects();
        node.phase = Phase::Serving;
        node.step().await;
        Ok(node)
    }

    async fn catch_up(&mut self, latest_contacts: &[SocketAddr]) -> CatchUp {
        let (mut is_answered, mut has_all, started_at) = (false, false, Instant::now());
        self.notes.lock().answers = Some(Default::default());
        let mut deadline = started_at + ANSWER_WAIT;
        while Instant::now() < deadline {
            let mut candidates = self.seeds.unreached();
            candidates.extend(latest_contacts.iter().take(FIRST_CONTACTS));
            candidates.retain(|&it| it != self.gossip.chitchat_id().gossip_advertise_addr);
            if candidates.is_empty() && !self.seeds.awaits_lookup() {
                has_all = self.seeds.all_have_addresses();
                break;
            }
            let live = self.members.others();
            self.gossip_with(if live.is_empty() { candidates } else { live }, FANOUT / 2);
            tokio::time::sleep(STEP / 2).await;
            self.step().await;
            let answers = self.notes.lock().answers.clone().unwrap_or_default();
            let mut is_done = false;
            for (peer, versions) in answers.iter().filter(|it| self.members.served(it.0, &it.1)) {
                let is_read = versions.iter().all(|&(it, upto)| self.members.has_read(it, upto));
                (is_answered, has_all) = (true, has_all || is_read);
                is_done |= is_read && self.members.agrees_with(*peer);
            }
            if is_done {
                break;
            }
            let since = if has_all { started_at } else { self.log_read_at.max(started_at) };
            let wait = if is_answered && !has_all { CATCH_UP_WAIT } else { ANSWER_WAIT };
            deadline = (since + wait).min(started_at + START_WAIT_MAX);
        }
        self.notes.lock().answers = None;
        match (has_all, is_answered) {
            (true, _) => CatchUp::Complete,
            (false, true) => CatchUp::Partial,
            (false, false) => CatchUp::Unanswered,
        }
    }

    /// Ends only if gossip has failed. It can be cancelled.
    pub async fn serve(&mut self) -> anyhow::Error {
        let mut ended = std::pin::pin!(self.gossip.termination_watcher());
        loop {
            let mut pause = if self.logs.has_waiting() { SHORT_STEP } else { STEP };
            if self.has_news {
                pause = pause.min(self.pushes_at.saturating_duration_since(Instant::now()));
            }
            tokio::select! {
                end = &mut ended => return end.err().unwrap_or(anyhow::anyhow!("it ended")),
                _ = timeout(pause, self.bell.notified()) => {}
            }
            if self.cache.is_stopping() {
                self.phase = Phase::Leaving;
            }
            self.step().await;
        }
    }

    /// Waits a moment for another node to have all of this one's log, and its farewell.
    pub async fn leave(mut self) -> Saved {
        self.phase = Phase::Leaving;
        self.step().await;
        let (own, started_at) = (self.gossip.chitchat_id().generation_id, Instant::now());
        let last = self.gossip.with_chitchat(|it| it.self_node_state().max_version()).await;
        self.notes.lock().answers = Some(Default::default());
        let is_heard = |notes: &SharedNotes| {
            let notes = notes.lock();
            let mut versions = notes.answers.iter().flatten().flat_map(|it| &it.1);
            versions.any(|&(origin, version)| origin == own && version >= last)
        };
        while !self.members.audience().is_empty()
            && !is_heard(&self.notes)
            && started_at.elapsed() < LEAVE_WAIT
        {
            self.gossip_with(self.members.audience(), FANOUT);
            tokio::time::sleep(STEP / 4).await;
            // Another node may be leaving too, and count on this one to have its log.
            self.step().await;
        }
        self.contacts.note(&self.members.others(), Instant::now());
        Saved {
            version: self.members.version,
            contacts: self.contacts.by_recency(),
            logs: self.logs,
        }
    }

    async fn step(&mut self) {
        let chitchat = self.gossip.chitchat();
        let (chitchat, now) = (&mut *chitchat.lock().await, Instant::now());
        self.members.version_min = bulletin::version_at(self.cache.unix_time());
        self.read_peers(chitchat, now);
        std::iter::from_fn(|| self.cache.next_flush()).for_each(|flush| self.logs.submit(flush));
        let admitted = self.logs.admit((self.phase != Phase::Leaving).then_some(now));
        if self.phase == Phase::Serving && now >= self.chores_at {
            self.do_chores(now);
        }
        self.write_own_state(chitchat);
        let has_answers = !admitted.is_empty();
        admitted.into_iter().for_each(|flush| self.cache.answer(flush));
        if self.hand_over_effects() || has_answers {
            self.cache.wake();
        }
        self.publish_view();
        if self.has_news && now >= self.pushes_at {
            let pause = PUSH_PAUSE_PER_NODE * self.members.list.len() as u32;
            (self.has_news, self.pushes_at) = (false, now + pause.max(PUSH_PAUSE_MIN));
            self.gossip_with(self.members.audience(), FANOUT);
        }
    }

    fn read_peers(&mut self, chitchat: &Chitchat, now: Instant) {
        let (own, states) = (chitchat.self_chitchat_id(), chitchat.node_states());
        let known: HashSet<_> = states.keys().map(|id| id.generation_id).collect();
        let live: HashSet<_> = chitchat.live_nodes().map(|id| id.generation_id).collect();
        self.members.look(now, |origin| known.contains(&origin));
        for (id, state) in states.iter().filter(|it| it.0 != own) {
            let (origin, heartbeat) = (id.generation_id, state.heartbeat().into());
            let identity = (origin, id.gossip_advertise_addr);
            let peer = self.members.observe(identity, heartbeat, live.contains(&origin));
            let read = peer.version_read;
            if state.max_version() <= read {
                continue;
            }
            peer.version_read = state.max_version();
            let changes = state.key_values_including_deleted().filter(|it| it.1.version > read);
            let mut changes: Vec<_> = changes.collect();
            changes.sort_unstable_by_key(|it| it.1.version);
            for (key, it) in changes {
                peer.read(key, &it.value, it.version);
                let is_log = self.logs.read(key, &it.value);
                if is_log {
                    self.log_read_at = now;
                }
                self.has_news |= is_log || key == NODE_KEY && it.value.is_empty();
            }
        }
        self.members.conclude();
        let (dead, hearsay) = (chitchat.dead_nodes().cloned().collect(), self.members.hearsay());
        self.notes.lock().acquaintance = Acquaintance { known, dead, hearsay };
    }

    fn do_chores(&mut self, now: Instant) {
        self.chores_at = now + CHORE_INTERVAL;
        self.logs.give_up(Some(now));
        self.logs.cover(|origin| self.members.is_present(origin));
        self.contacts.note(&self.members.others(), now);
        self.gossip_with(self.contacts.absent(now), 1);
        self.note_reached_seeds();
        self.gossip_with(self.seeds.unreached(), FANOUT / 2);
        if now >= self.forwarders_at {
            // Behind a balancer, the nodes may have met in groups that know nothing of each other.
            self.forwarders_at = now + ((now - self.serves_since) / 4).min(FORWARDER_PAUSE_MAX);
            let forwarders = self.notes.lock().forwards.keys().copied().collect();
            self.gossip_with(forwarders, FANOUT / 2);
        }
        self.missed_calls = if self.cache.call_cores() { 0 } else { self.missed_calls + 1 };
        let is_stuck = self.missed_calls >= MISSED_CALLS_MAX;
        if std::mem::replace(&mut self.members.is_stuck, is_stuck) != is_stuck && is_stuck {
            log::warn!("a core is stuck, so this node leaves the list until it answers again");
        }
    }

    fn note_reached_seeds(&self) {
        let mut reached = self.members.heard();
        let (is_alone, forwards) = (reached.len() == 1, self.notes.lock().forwards.clone());
        let forwarders = forwards.iter().filter(|(_, node)| reached.contains(node));
        // One that has led back here may lead to another node the next time.
        let own = self.gossip.chitchat_id().gossip_advertise_addr;
        let forwarders: Vec<_> = forwarders.filter(|it| *it.1 != own || !is_alone).collect();
        reached.extend(forwarders.into_iter().map(|it| it.0));
        self.seeds.note(reached, is_alone);
    }

    fn write_own_state(&mut self, chitchat: &mut Chitchat) {
        let state = chitchat.self_node_state();
        let version = state.max_version();
        self.logs.take_changes().into_iter().for_each(|(key, value)| state.set(key, value));
        match self.phase {
            Phase::Joining { .. } => {}
            Phase::Serving => state.set(NODE_KEY, self.members.node_value()),
            Phase::Leaving => state.set(NODE_KEY, ""),
        }
        self.has_news |= state.max_version() > version;
        if self.phase == Phase::Serving {
            state.set(LIST_KEY, self.members.list_value());
        }
    }

    /// Returns whether there were any.
    fn hand_over_effects(&mut self) -> bool {
        let is_empty = self.phase == Phase::Joining { has_items: false };
        let effects = self.logs.take_effects().filter(|_| !is_empty);
        effects.map(|(tenant, effects)| self.cache.apply(&tenant, &effects)).count() > 0
    }

    fn publish_view(&mut self) {
        let counts = (self.notes.lock().rejected_packets, self.seeds.silent());
        if self.phase == Phase::Serving
            && let Some(view) = self.bulletin.update(&self.members, counts, self.cache.unix_time())
        {
            self.cache.publish(view);
        }
    }

    /// Starts an exchange with so many of `peers`, chosen at random.
    fn gossip_with(&mut self, mut peers: Vec<SocketAddr>, count: usize) {
        for _ in 0..count.min(peers.len()) {
            let peer = peers.swap_remove(self.random.random_range(0..peers.len()));
            // `serve` reports the end of gossip.
            let _ = self.gossip.gossip(peer);
        }
    }
}

fn gossip_config(settings: &config::Fleet, origin: Origin) -> ChitchatConfig {
    ChitchatConfig {
        chitchat_id: ChitchatId::new("", origin, settings.address),
        cluster_id: String::new(),
        gossip_interval: ROUND,
        listen_addr: settings.address,
        // chitchat would look names up one by one before it starts, and then only once a minute.
        seed_nodes: Vec::new(),
        failure_detector_config: FailureDetectorConfig {
            sampling_window_size: 200,
            initial_interval: ROUND,
            dead_node_grace_period: DEAD_NODE_LIFE,
            ..FailureDetectorConfig::default()
        },
        // No key is ever deleted.
        marked_for_deletion_grace_period: DEAD_NODE_LIFE,
        catchup_callback: None,
        // It filters only a copy of all logs, which chitchat would make in every round.
        extra_liveness_predicate: Some(Box::new(|_| false)),
    }
}

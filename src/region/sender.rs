//! Collects the shards' journals, and publishes them to the region's own bus, one message at a time.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{Notify, RwLock};
use tokio::time::{sleep, timeout};

use super::bus::{Bus, Micros, SECOND};
use super::cores::{self, Host};
use super::outbox::{Mark, Outbox};
use super::repeats::Repeats;
use crate::exchange::{Errand, Log, SpaceId};
use crate::protocol::region::{Header, MESSAGE_BYTES_MAX};

/// Between two collections, so that changes travel in batches.
const BEAT: Duration = Duration::from_millis(4);
/// After a collection of this size the next comes sooner. Larger buffers fall out of the CPU's cache, and
/// the allocator gives their pages back each time.
const LARGE_BYTES: usize = 64 << 10;
const QUICK_BEAT: Duration = Duration::from_millis(1);
const HEARTBEAT: Duration = Duration::from_millis(250);
const SIBLING_SILENCE: Micros = 5 * SECOND;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Sender<'a, B> {
    host: &'a dyn Host,
    bus: B,
    /// For questions, which must not hold up a message.
    second_line: tokio::sync::Mutex<B>,
    /// Of this run, and of all runs of the node.
    ids: (u64, u64),
    outbox: RefCell<Outbox>,
    has_collected: Notify,
    is_ending: Cell<bool>,
    /// All changes before this time have reached the bus.
    delivered_at: Cell<Micros>,
}

impl<'a, B: Bus> Sender<'a, B> {
    pub fn new(host: &'a dyn Host, [bus, second_line]: [B; 2], ids: (u64, u64)) -> Self {
        host.post().origin.store(ids.0, Relaxed);
        let outbox = Outbox::new(host.post().replication.clone(), ids, host.now()).into();
        Self {
            host,
            bus,
            second_line: second_line.into(),
            ids,
            outbox,
            has_collected: Notify::new(),
            is_ending: false.into(),
            delivered_at: host.now().into(),
        }
    }

    pub fn lag(&self) -> Micros {
        self.host.now() - self.delivered_at.get()
    }

    /// It holds `gate` while logs are on their way.
    pub async fn collect(&self, gate: &RwLock<()>, repeats: &RefCell<Repeats>) {
        let (shared, replication) = (self.host.shared(), &self.host.post().replication);
        loop {
            let _ = timeout(HEARTBEAT, replication.bell.notified()).await;
            let (held, mark) = (gate.read().await, self.begin_collection());
            let has_news = |&space: &SpaceId| {
                replication.backlogs[usize::from(space)].has_news.swap(false, SeqCst)
            };
            let spaces = (0..shared.cache.tenants.spaces()).filter(has_news);
            let piles: Vec<(_, Arc<Mutex<_>>)> =
                spaces.map(|space| (space, Arc::default())).collect();
            let errands = piles.iter().flat_map(|(space, pile)| {
                (0..shared.cores()).map(|shard| (*space, shard, Errand::Collect(pile.clone())))
            });
            cores::run(self.host, errands).wait().await;
            let take = |pile: Arc<Mutex<_>>| {
                std::mem::take(&mut *pile.lock().unwrap_or_else(PoisonError::into_inner))
            };
            let bytes = self.end_collection(
                mark,
                piles.into_iter().map(|(space, pile)| (space, take(pile))),
                repeats,
            );
            drop(held);
            sleep(if bytes < LARGE_BYTES { BEAT } else { QUICK_BEAT }).await;
        }
    }

    /// The cores have stopped. [`Self::publish`] ends once it has sent this.
    pub fn collect_last(&self, repeats: &RefCell<Repeats>) -> Option<()> {
        let (shared, mark) = (self.host.shared(), self.begin_collection());
        let mut piles: Vec<_> = (0..shared.cache.tenants.spaces()).map(|_| Vec::new()).collect();
        for shard in 0..shared.cores() {
            let mut turn = shared.hub.claim_at_rest(shard)?;
            piles.iter_mut().zip(turn.shard().take_logs()).for_each(|(pile, log)| pile.push(log));
        }
        self.end_collection(mark, (0..).zip(piles), repeats);
        self.is_ending.set(true);
        Some(())
    }

    fn begin_collection(&self) -> Mark {
        Mark { at: self.host.now(), position: self.host.post().rounds.fetch_add(1, SeqCst) + 1 }
    }

    /// Returns how many bytes it has queued.
    fn end_collection(
        &self,
        mark: Mark,
        piles: impl Iterator<Item = (SpaceId, Vec<Log>)>,
        repeats: &RefCell<Repeats>,
    ) -> usize {
        let (mut outbox, replication) = (self.outbox.borrow_mut(), &self.host.post().replication);
        // So that other regions keep up with this clock while nothing is written.
        replication.observe(replication.wall_clock(mark.at as u64 / 1000));
        let mut bytes = 0;
        for (space, logs) in piles {
            let records =
                outbox.add((space, self.host.shared().cache.pool(space).tenant.clone()), logs);
            repeats.borrow_mut().note(space, records, self.host.now());
            bytes += records.len();
        }
        outbox.end_collection(mark);
        let before =
            std::mem::replace(&mut self.host.post().view_mut().own.collapses, outbox.collapses);
        if outbox.collapses > before
            && outbox.collapses.ilog2() != before.checked_ilog2().unwrap_or(u32::MAX)
        {
            log::warn!(
                "--region-queue is full, so other regions will drop whole prefixes ({} so far)",
                outbox.collapses
            );
        }
        self.has_collected.notify_one();
        bytes
    }

    /// Reads the last words of the region's origins, for the clocks of this node's earlier runs. Returns
    /// whether another node is live.
    pub async fn look_around(&self) -> Option<bool> {
        let roster = self.second_line.lock().await.roster().await.ok()?;
        let words = || roster.iter().filter_map(|it| Some((Header::parse(&it.payload)?, it.stamp)));
        words().for_each(|(it, _)| self.host.post().replication.observe(it.clock));
        self.host.post().replication.has_caught_up.store(true, SeqCst);
        let latest = words().map(|it| it.1).max().unwrap_or(0);
        Some(words().any(|(it, stamp)| {
            it.node != self.ids.1 && !it.is_last && latest - stamp < SIBLING_SILENCE
        }))
    }

    pub async fn publish(&self) {
        let (mut is_failing, mut is_first) = (false, true);
        loop {
            let bytes_max = self.bus.message_bytes_max().min(MESSAGE_BYTES_MAX);
            let message = self.outbox.borrow_mut().next_message(
                self.host.now(),
                bytes_max,
                self.is_ending.get(),
            );
            let Some(message) = message.map(Bytes::from) else {
                if self.is_ending.get() {
                    return;
                }
                self.has_collected.notified().await;
                continue;
            };
            // If the bus has come back with a lower limit, readers see a gap.
            while let Err(cause) = self.bus.publish(self.ids.0, message.clone()).await {
                self.host.post().view_mut().own.is_connected = false;
                if !std::mem::replace(&mut is_failing, true) {
                    log::warn!(
                        "cannot send to the bus of {}: {cause}",
                        self.host.settings().own().region
                    );
                }
                sleep(RETRY_PAUSE).await;
                if message.len() > self.bus.message_bytes_max() {
                    break;
                }
            }
            self.note_acknowledged();
            // Now there is a stream to ask.
            if std::mem::take(&mut is_first) {
                self.look_around().await;
            }
            if std::mem::take(&mut is_failing) {
                log::info!("sending to the bus of {}", self.host.settings().own().region);
            }
        }
    }

    fn note_acknowledged(&self) {
        let (mut outbox, own) = (self.outbox.borrow_mut(), &mut self.host.post().view_mut().own);
        outbox.acknowledged_at = self.host.now();
        self.delivered_at.set(outbox.sent.at);
        (own.is_connected, own.changes) = (true, outbox.changes);
    }
}

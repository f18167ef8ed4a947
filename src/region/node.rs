//! One node's part in its region, from its start to its goodbye.

use std::pin::pin;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::RwLock;
use tokio::time::{sleep, timeout};

use super::applier::Applier;
use super::bus::{Bus, Micros};
use super::cores::Host;
use super::follower::Follower;
use super::reader::Reader;
use super::saved::Saved;
use super::sender::Sender;
use crate::config::{self, Mode, Share};
use crate::protocol::region::{Change, Record};

const CHORES_PAUSE: Duration = Duration::from_millis(20);
/// For the cores to finish its errands, and again for the bus to take the last changes.
const PATIENCE: Duration = Duration::from_secs(2);
/// After a failure, and otherwise.
const LOOK_PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(3)];

pub struct Node<'a, B> {
    host: &'a dyn Host,
    sender: Sender<'a, B>,
    readers: Vec<Reader<'a, B>>,
    applier: Applier<'a>,
    /// Shared by whoever has errands under way.
    gate: RwLock<()>,
}

pub struct Start<'a> {
    /// For this run, and for all runs of the node.
    pub ids: (u64, u64),
    /// From [`Node::run`], or empty.
    pub saved: &'a [u8],
    pub has_items: bool,
}

impl<'a, B: Bus> Node<'a, B> {
    /// Before any core serves.
    pub fn new(host: &'a dyn Host, start: Start, connect: impl Fn(&config::Bus) -> B) -> Self {
        let (settings, post, applier, now) =
            (host.settings(), host.post(), Applier::new(host), host.now());
        set_wall_clock(host);
        let mut saved = Saved::decode(start.saved, settings);
        if let Some(saved) = &saved {
            post.replication.observe(saved.clock);
            post.replication.has_caught_up.store(true, SeqCst);
            post.replication.floor.store(saved.clock, SeqCst);
            post.settled.store(saved.settled, SeqCst);
            for (tenant, records) in saved.repeats() {
                applier
                    .space_of(tenant.as_bytes())
                    .inspect(|&it| applier.repeats.borrow_mut().note(it, &records, now));
            }
        } else if start.has_items {
            log::warn!("dropping the replicated keys, since the memory file has not followed them");
            applier.reset();
        } else {
            post.settled.store(post.replication.wall_clock(now as u64 / 1000), SeqCst);
            // For the deletes from just before the start, whose repeats are still to come.
            let mut flush = Vec::new();
            Record::keyless(0, Change::Reset).push(&mut flush);
            (0..host.shared().cache.tenants.spaces())
                .for_each(|space| applier.repeats.borrow_mut().note(space, &flush, now));
        }
        let reader = |(number, bus): (usize, &'a config::Bus)| {
            let place = saved.as_mut().map(|it| it.places.remove(&bus.region).unwrap_or_default());
            Reader::new(
                host,
                connect(bus),
                (number, &bus.region),
                place.map_or(Follower::cold(now), Follower::warm),
            )
        };
        let readers = settings.others().enumerate().map(reader).collect();
        let sender = Sender::new(host, [(); 2].map(|()| connect(settings.own())), start.ids);
        let node = Self { host, sender, readers, applier, gate: RwLock::new(()) };
        node.show_lag();
        node
    }

    /// After `pause` it gives the cores no more errands, and then awaits `stop_cores`. Returns what to
    /// save, unless errands were left undone.
    pub async fn run(&self, pause: impl Future, stop_cores: impl Future) -> Option<Vec<u8>> {
        let mut publish = pin!(self.sender.publish());
        let read = join_all(self.readers.iter().map(|it| it.run((&self.applier, &self.gate))));
        let collect = self.sender.collect(&self.gate, &self.applier.repeats);
        let work = async {
            tokio::join!(biased; &mut publish, collect, read, self.repeat(), self.look_around(), self.do_chores())
        };
        let settle = async {
            pause.await;
            timeout(PATIENCE, self.gate.write()).await.is_ok()
        };
        let is_settled = tokio::select! {
            biased;
            is_settled = settle => is_settled,
            _ = work => false,
        };
        stop_cores.await;
        is_settled.then(|| self.sender.collect_last(&self.applier.repeats))??;
        if timeout(PATIENCE, publish).await.is_err() {
            log::warn!(
                "the bus has not taken the last changes, so other regions will drop their replicated keys"
            );
        }
        Some(self.save().encode())
    }

    async fn repeat(&self) {
        while self.host.settings().repeat_after.is_some() {
            sleep(CHORES_PAUSE).await;
            while (self.gate.read().await, self.applier.repeat_next().await).1 {}
        }
    }

    /// Until it has once succeeded, and then for as long as it matters whether this node is alone.
    async fn look_around(&self) {
        let settings = self.host.settings();
        let has_copies = settings.rules.all().iter().any(|it| it.mode == Mode::Copies);
        loop {
            let Some(has_siblings) = self.sender.look_around().await else {
                sleep(LOOK_PAUSES[0]).await;
                continue;
            };
            if !has_copies || !matches!(settings.share, Share::IfAlone) {
                return;
            }
            let held = self.gate.read().await;
            self.applier.set_alone(!has_siblings).await;
            drop(held);
            sleep(LOOK_PAUSES[1]).await;
        }
    }

    async fn do_chores(&self) {
        loop {
            sleep(CHORES_PAUSE).await;
            set_wall_clock(self.host);
            self.show_lag();
        }
    }

    fn show_lag(&self) {
        let (post, now) = (self.host.post(), self.host.now());
        let millis = |micros: Micros| micros.max(0) as u64 / 1000;
        if let Some(lag_max) = self.host.settings().lag_max {
            let heard_at = self.readers.iter().map(|it| it.heard_at.get()).min().flatten();
            let until = heard_at.map_or(0, |at| millis(at + lag_max.as_micros() as Micros));
            post.replication.fresh_until_millis.store(until, SeqCst);
        }
        let mut view = post.view_mut();
        view.own.lag_millis = millis(self.sender.lag());
        view.own.repeat_bytes = self.applier.repeats.borrow().bytes as u64;
        for (other, reader) in view.others.iter_mut().zip(&self.readers) {
            other.hearing.lag_millis = millis(now - reader.heard_at.get().unwrap_or(0));
        }
    }

    fn save(&self) -> Saved {
        let (mut saved, post) = (Saved::new(self.host.settings()), self.host.post());
        (saved.clock, saved.settled) = (post.replication.clock(), post.settled.load(SeqCst));
        saved.places.extend(
            self.readers.iter().map(|it| (it.name.into(), it.follower.borrow().place.clone())),
        );
        for repeat in self.applier.repeats.borrow().pending() {
            saved.add_repeat(&self.host.shared().cache.pool(repeat.space).tenant, &repeat.records);
        }
        saved
    }
}

fn set_wall_clock(host: &dyn Host) {
    let offset = host.unix_millis().wrapping_sub(host.now() as u64 / 1000);
    host.post().replication.unix_offset_millis.store(offset, Relaxed);
}

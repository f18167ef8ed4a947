//! Reads one other region's bus for as long as the server runs, and applies what it finds.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::RwLock;
use tokio::time::{sleep, timeout};

use super::applier::Applier;
use super::bus::{Bus, Delivery, Micros, SECOND};
use super::cores::Host;
use super::follower::{Follower, Miss, Step, Taken};
use crate::worker::Progress;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Without a message for this long, it asks the bus whether there is none.
const QUIET: Duration = Duration::from_secs(1);
/// Between two looks at the bus's clock, while messages seem old although none waits.
const RECHECK: Micros = 10 * SECOND;
const LOG_PAUSE: Micros = SECOND;

pub struct Reader<'a, B> {
    host: &'a dyn Host,
    bus: B,
    /// Among the other regions.
    number: usize,
    pub name: &'a str,
    pub follower: RefCell<Follower>,
    /// The follower's, once the shards have caught up with it.
    pub heard_at: Cell<Option<Micros>>,
    is_failing: Cell<bool>,
    logged_at: Cell<Option<Micros>>,
}

/// The gate is held while the follower is ahead of the shards.
type Means<'a> = (&'a Applier<'a>, &'a RwLock<()>);

impl<'a, B: Bus> Reader<'a, B> {
    pub fn new(
        host: &'a dyn Host,
        bus: B,
        (number, name): (usize, &'a str),
        follower: Follower,
    ) -> Self {
        let (heard_at, is_failing, logged_at) = Default::default();
        let reader = Self {
            host,
            bus,
            number,
            name,
            follower: follower.into(),
            heard_at,
            is_failing,
            logged_at,
        };
        reader.show(None);
        reader
    }

    pub async fn run(&self, means: Means<'_>) {
        loop {
            if let Err(cause) = self.read(means).await {
                self.host.post().view_mut().others[self.number].hearing.is_connected = false;
                if !self.is_failing.replace(true) {
                    log::warn!("cannot read the bus of {}: {cause}", self.name);
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Until the reading must begin again.
    async fn read(&self, means @ (applier, gate): Means<'_>) -> Result<(), String> {
        let Some(stream) = self.bus.describe().await? else {
            let (_held, miss) =
                (gate.read().await, self.follower.borrow_mut().lose_stream(self.host.now()));
            self.make_up_for(miss, applier).await;
            return Err("no node of that region has made its stream yet".into());
        };
        let began = self.host.now();
        let offset = self.bus.clock().await? - began;
        let (held, (start, miss)) =
            (gate.read().await, self.follower.borrow_mut().attach(stream, offset, self.host.now()));
        self.make_up_for(miss, applier).await;
        drop(held);
        if self.follower.borrow().is_new() {
            let roster = self.bus.roster().await?;
            self.follower.borrow_mut().meet(&roster, self.host.now());
            self.show(None);
        }
        let mut deliveries = self.bus.read(start).await?;
        self.host.post().view_mut().others[self.number].hearing.is_connected = true;
        if self.is_failing.take() {
            log::info!("reading the bus of {}", self.name);
        }
        loop {
            let is_current = match timeout(QUIET, deliveries.next()).await {
                Ok(delivery) => {
                    let delivery = delivery.ok_or("the connection has ended")??;
                    let is_fresh =
                        self.follower.borrow().age_of(&delivery, self.host.now()) < SECOND;
                    let doubts_clock =
                        !is_fresh && delivery.pending == 0 && self.host.now() > began + RECHECK;
                    if doubts_clock || !self.receive(&delivery, means).await {
                        return Ok(());
                    }
                    is_fresh || delivery.pending == 0
                }
                Err(_) => match self.bus.describe().await? {
                    Some(stream) if self.follower.borrow().has_read(stream) => true,
                    _ => return Ok(()),
                },
            };
            if is_current {
                self.review(means).await;
            }
        }
    }

    /// Returns whether the reading can go on.
    async fn receive(&self, delivery: &Delivery, (applier, gate): Means<'_>) -> bool {
        let _held = gate.read().await;
        let step = self.follower.borrow_mut().receive(delivery, self.host.now());
        match step {
            Step::Skip => {}
            Step::Reopen(miss) => {
                self.make_up_for(miss, applier).await;
                return false;
            }
            Step::Unreadable => {
                self.make_up_for(Some("this release cannot read one of its messages"), applier)
                    .await
            }
            Step::Take(taken) => self.take(taken, delivery.pending, applier).await,
        }
        true
    }

    async fn take(
        &self,
        Taken { message, miss, late_secs, is_early }: Taken<'_>,
        pending: u64,
        applier: &Applier<'_>,
    ) {
        let (header, replication, mut changes) = (message.header, &self.host.post().replication, 0);
        replication.observe(header.clock);
        if is_early {
            // Its origin's earlier versions have not been noted.
            replication.floor.fetch_max(header.clock, SeqCst);
        }
        self.make_up_for(miss, applier).await;
        for section in &message.sections {
            changes += applier.apply(section, late_secs, !is_early).await;
        }
        self.show(
            Some((header.origin, Progress { position: header.position, is_live: !header.is_last }))
                .filter(|_| miss.is_none()),
        );
        let hearing = &mut self.host.post().view_mut().others[self.number].hearing;
        (hearing.changes, hearing.backlog) = (hearing.changes + changes, pending);
    }

    async fn review(&self, (applier, gate): Means<'_>) {
        let (_held, post) = (gate.read().await, self.host.post());
        let review = self.follower.borrow_mut().review(self.host.now());
        if review.miss.is_some() || !review.forgotten.is_empty() {
            post.replication.observe(review.clock);
            self.make_up_for(review.miss, applier).await;
            post.settled.fetch_max(review.settled, SeqCst);
            self.show(None);
        }
    }

    async fn make_up_for(&self, miss: Option<Miss>, applier: &Applier<'_>) {
        let (Some(cause), now) = (miss, self.host.now()) else { return };
        applier.reset().wait().await;
        self.host.post().view_mut().others[self.number].hearing.flushes += 1;
        if self.logged_at.get().is_none_or(|at| now - at >= LOG_PAUSE) {
            self.logged_at.set(Some(now));
            log::warn!(
                "dropping the replicated keys, since changes in {} may be lost: {cause}",
                self.name
            );
        }
    }

    /// Tells the cores how far one origin has come, or all.
    fn show(&self, only: Option<(u64, Progress)>) {
        let follower = self.follower.borrow();
        let ([nodes, silent_nodes], heard_at) = (follower.counts(), follower.heard_at());
        let other = &mut self.host.post().view_mut().others[self.number];
        match only {
            Some((origin, progress)) => _ = other.progress.insert(origin, progress),
            None => other.progress = follower.progress().collect(),
        }
        (other.hearing.nodes, other.hearing.silent_nodes) = (nodes, silent_nodes);
        self.heard_at.set(heard_at);
    }
}

//! Takes records to the shards of their keys.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;

use super::cores::{self, Done, Host};
use super::ownership::Ownership;
use super::repeats::Repeats;
use crate::config::Mode;
use crate::exchange::{Arrivals, Errand, SpaceId};
use crate::protocol::region::{Change, Record, Records, Section, version};
use crate::protocol::shard_of;

/// For all shards at a time, so that no client waits long behind them.
const RECORDS_PER_TURN: usize = 512;
/// It runs on every shard, and may have to sweep some pages.
const FLUSH_WEIGHT: usize = 32;

pub struct Applier<'a> {
    host: &'a dyn Host,
    ownership: RefCell<Ownership>,
    pub repeats: RefCell<Repeats>,
}

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    Keep,
    /// Values only remove what they replace.
    Drop,
    Repeat,
}

impl<'a> Applier<'a> {
    pub fn new(host: &'a dyn Host) -> Self {
        let settings = host.settings();
        Self {
            host,
            ownership: Ownership::new(&settings.share).into(),
            repeats: Repeats::new(settings).into(),
        }
    }

    pub fn space_of(&self, tenant: &[u8]) -> Option<SpaceId> {
        let tenants = &self.host.shared().cache.tenants;
        if tenant.is_empty() {
            Some(0)
        } else {
            tenants.space_of(tenant).filter(|&it| !tenants.is_removed(it))
        }
    }

    /// Returns the number of its records. Its message was made `late_secs` ago.
    pub async fn apply(&self, section: &Section<'_>, late_secs: u32, keeps_values: bool) -> u64 {
        let Some(space) = self.space_of(section.tenant) else { return 0 };
        let manner = if keeps_values { Manner::Keep } else { Manner::Drop };
        let count = self
            .run(space, section.records.0, section.age_secs.saturating_add(late_secs), manner)
            .await;
        self.repeats.borrow_mut().note(space, section.records.0, self.host.now());
        count
    }

    /// A copy on a node that does not get the key's local writes would outlive them.
    pub async fn set_alone(&self, is_alone: bool) {
        let replication = &self.host.post().replication;
        if !self.ownership.borrow_mut().set_alone(is_alone) {
            return;
        }
        if is_alone {
            replication.floor.fetch_max(replication.clock(), SeqCst);
            log::info!("keeping copies from other regions, since this node is alone in its own");
        } else {
            log::warn!(
                "keeping no copies from other regions: this one has several nodes, so set --region-nodes"
            );
            self.reset().wait().await;
        }
    }

    /// Returns whether any was due.
    pub async fn repeat_next(&self) -> bool {
        let Some(it) = self.repeats.borrow_mut().take_due(self.host.now()) else { return false };
        self.run(it.space, &it.records, 0, Manner::Repeat).await;
        true
    }

    /// Drops the replicated keys of all spaces. Whatever a client asks after the call comes after it.
    pub fn reset(&self) -> Done {
        let (shared, post) = (self.host.shared(), self.host.post());
        let (replication, now) = (&post.replication, self.host.now());
        let seen = replication.clock().max(replication.wall_clock(now as u64 / 1000));
        let (version, mut records) = (version::after(seen, replication.rank), Vec::new());
        replication.observe(version);
        Record::keyless(version, Change::Reset).push(&mut records);
        let spaces = 0..shared.cache.tenants.spaces();
        spaces.clone().for_each(|space| self.repeats.borrow_mut().note(space, &records, now));
        let errand = || Errand::Apply(Arrivals { records: records.clone(), ..Arrivals::default() });
        let lanes = spaces.flat_map(|space| (0..shared.cores()).map(move |shard| (space, shard)));
        let done = cores::run(self.host, lanes.map(|(space, shard)| (space, shard, errand())));
        post.settled.fetch_max(version, SeqCst);
        done
    }

    async fn run(&self, space: SpaceId, records: &[u8], age_secs: u32, manner: Manner) -> u64 {
        let (mut rest, mut count, is_repeat) = (Records(records), 0, manner == Manner::Repeat);
        while let Some(shares) = self.deal(&mut rest, manner, &mut count) {
            let errand = |records| {
                Errand::Apply(Arrivals { records, age_secs, is_repeat, done_bytes: 0.into() })
            };
            let shares = shares.into_iter().enumerate().filter(|it| !it.1.is_empty());
            cores::run(self.host, shares.map(|(shard, records)| (space, shard, errand(records))))
                .wait()
                .await;
        }
        count
    }

    /// The records of the next turn, by shard.
    fn deal(&self, rest: &mut Records, manner: Manner, count: &mut u64) -> Option<Vec<Vec<u8>>> {
        let (shared, replication) = (self.host.shared(), &self.host.post().replication);
        let mut ownership = self.ownership.borrow_mut();
        if ownership.follow(shared) {
            // No shard has noted the versions of the keys that were not its own.
            replication.floor.fetch_max(replication.clock(), SeqCst);
        }
        let (mut shares, mut weight) = (vec![Vec::new(); shared.cores()], 0);
        while weight < RECORDS_PER_TURN
            && let Some(mut record) = rest.next()
        {
            (*count, weight) =
                (*count + 1, weight + if record.key.is_empty() { FLUSH_WEIGHT } else { 1 });
            if record.key.is_empty() {
                shares.iter_mut().for_each(|share| record.push(share));
                continue;
            } else if manner == Manner::Keep
                && replication.rules.mode_of(record.key) == Some(Mode::Copies)
                && !ownership.has(record.key)
            {
                record = Record { version: 0, change: Change::Delete, ..record };
            } else if let (Manner::Drop, Change::Put(_) | Change::Touch(_)) =
                (manner, record.change)
            {
                record.change = Change::Delete;
            }
            record.push(&mut shares[shard_of(record.key, shared.cores())]);
        }
        (weight > 0).then_some(shares)
    }
}

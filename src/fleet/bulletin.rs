//! What clients and the log are told of the list of nodes, and when.
//!
//! Discovery clients ignore a list whose version has not grown, also after every node has started
//! cold. So a version is at least the clock's count of quarter seconds, and is not shown before
//! the clock has reached it.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use super::members::{Fate, Members};
use crate::stats::fleet::{FleetView, Member};

/// 2025-01-01. Versions are signed 32-bit numbers, so the count lasts until 2042.
const EPOCH: Duration = Duration::from_secs(1_735_689_600);
const TICK: Duration = Duration::from_millis(250);
/// A version that is further ahead comes from another node's clock, and is not waited for.
const LEAD_MAX: Duration = Duration::from_secs(2);
/// A lost node counts this long, unless it comes back or another takes its place.
const LOSS_LIFE: Duration = Duration::from_secs(60 * 60);
const LOSSES_MAX: usize = 1024;

/// The least version of a new list. A clock that is out of range gives 0.
pub fn version_at(unix_time: Duration) -> u64 {
    let ticks = unix_time.saturating_sub(EPOCH).as_millis() / TICK.as_millis();
    i32::try_from(ticks).unwrap_or(0) as u64
}

/// Whether the clock will soon reach `version`.
pub fn is_early(version: u64, unix_time: Duration) -> bool {
    let (clock, lead_max) = (version_at(unix_time), LEAD_MAX.as_millis() / TICK.as_millis());
    clock > 0 && (clock + 1..=clock + lead_max as u64).contains(&version)
}

struct Loss {
    address: SocketAddr,
    /// Of the list before any of the losses.
    size: usize,
    at: Instant,
}

#[derive(Default)]
pub struct Bulletin {
    view: FleetView,
    losses: Vec<Loss>,
    held_since: Option<Instant>,
}

impl Bulletin {
    /// Returns the view, if it has changed.
    pub fn update(
        &mut self,
        members: &Members,
        (rejected_packets, silent_seeds): (u64, usize),
        unix_time: Duration,
    ) -> Option<FleetView> {
        let now = Instant::now();
        if !self.view.members.is_empty()
            && is_early(members.version, unix_time)
            && now < *self.held_since.get_or_insert(now) + LEAD_MAX
        {
            return None;
        }
        self.held_since = None;
        if members.version != self.view.version {
            self.note_changes(members, now);
        }
        let is_listed = |address| members.list.iter().any(|member| member.address == address);
        self.losses.retain(|loss| {
            members.list.len() < loss.size && now < loss.at + LOSS_LIFE && !is_listed(loss.address)
        });
        let (view, unreachable) = (&self.view, members.unreachable());
        let lost: Vec<_> = self.losses.iter().map(|loss| loss.address).collect();
        if (members.version, unreachable, rejected_packets, silent_seeds, &lost)
            == (
                view.version,
                view.unreachable,
                view.rejected_packets,
                view.silent_seeds,
                &view.lost,
            )
        {
            return None;
        }
        let (version, members) = (members.version, members.list.clone());
        self.view =
            FleetView { version, members, unreachable, lost, silent_seeds, rejected_packets };
        Some(self.view.clone())
    }

    fn note_changes(&mut self, members: &Members, now: Instant) {
        let (old, new) = (&self.view.members, &members.list);
        let lacks = |list: &[Member], member: &Member| {
            list.binary_search_by_key(&member.address, |it| it.address).is_err()
        };
        let whole_size = self.losses.iter().fold(old.len(), |most, loss| most.max(loss.size));
        let size = format_args!("the fleet now has {}", new.len());
        for member in new.iter().filter(|it| lacks(old, it)) {
            if !old.is_empty() || !members.is_own(member) {
                log::info!("node {} has joined; {size}", member.address);
            }
        }
        for member @ &Member { address, .. } in old.iter().filter(|it| lacks(new, it)) {
            let cause = match members.fate(member) {
                Fate::Left => {
                    log::info!("node {address} has left; {size}");
                    continue;
                }
                Fate::Stuck => "it has a stuck core",
                Fate::Silent => "it is dead or unreachable",
            };
            log::warn!("node {address} is lost: {cause}; {size}");
            if self.losses.len() < LOSSES_MAX {
                self.losses.push(Loss { address, size: whole_size, at: now });
            }
        }
    }
}

//! Which nodes are live, and the version of that list.
//!
//! Each node publishes its version with a hash of its list. A node whose list changes takes a
//! version above all that it knows, and nodes with the same list settle on the highest of theirs.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::chunk::{Origin, hex};
use crate::config::is_zone;
use crate::stats::fleet::Member;

/// Its cache address and zone while it serves, and empty once it leaves.
pub const NODE_KEY: &str = "node";
/// Any value that is no address takes a node off the list.
const STUCK: &str = "stuck";
pub const LIST_KEY: &str = "list";

/// The failure detector alone would drop a node for a short pause after a time of busy gossip.
const SILENCE_MIN: Duration = Duration::from_secs(2);
/// A silent node's log is covered after this, and up to the spread later, so that few do it.
const COVER_DELAY: Duration = Duration::from_secs(3);
const COVER_SPREAD_MILLIS: u64 = 2000;
/// Of this node itself. Others then only seem to have been silent.
const STALL: Duration = Duration::from_secs(1);

pub struct Peer {
    pub gossip_address: SocketAddr,
    /// Of its state, as far as it has been read.
    pub version_read: u64,
    heartbeat: u64,
    heard_at: Instant,
    /// Its heartbeat has not moved since this node learned of it.
    is_hearsay: bool,
    member: Option<Member>,
    /// The version of its state that brought `member`.
    serves_from: u64,
    /// Its version and hash.
    list: Option<(u64, u64)>,
    is_listed: bool,
    has_left: bool,
}

/// Why a node is off the list.
pub enum Fate {
    Left,
    Stuck,
    Silent,
}

pub struct Members {
    origin: Origin,
    own: Member,
    peers: BTreeMap<Origin, Peer>,
    pub list: Vec<Member>,
    pub version: u64,
    /// For the next list.
    pub version_min: u64,
    /// A core of this node does not answer.
    pub is_stuck: bool,
    hash: u64,
    looked_at: Instant,
    /// Nobody is taken for gone until then.
    lenient_until: Instant,
}

impl Peer {
    pub fn read(&mut self, key: &str, value: &str, version: u64) {
        let (first, second) = value.split_once(' ').unwrap_or((value, ""));
        let second = second.split(' ').next().unwrap_or_default();
        if key == NODE_KEY {
            (self.has_left, self.serves_from) = (value.is_empty(), version);
            self.member = first.parse().ok().map(|address| Member {
                address,
                zone: is_zone(second).then(|| second.into()),
                gossip_address: self.gossip_address,
            });
        } else if key == LIST_KEY {
            self.list = hex(first).zip(hex(second));
        }
    }
}

fn hash_of<'a>(list: impl IntoIterator<Item = &'a Member>) -> u64 {
    xxh3_64(list.into_iter().map(|it| format!("{} ", it.address)).collect::<String>().as_bytes())
}

impl Members {
    pub fn new(origin: Origin, own: Member, version: u64, now: Instant) -> Self {
        let (peers, list, version_min, is_stuck, hash) = Default::default();
        let (looked_at, lenient_until) = (now, now);
        Self {
            origin,
            own,
            peers,
            list,
            version,
            version_min,
            is_stuck,
            hash,
            looked_at,
            lenient_until,
        }
    }

    /// Begins a look at all peers, and drops those that gossip has forgotten.
    pub fn look(&mut self, now: Instant, is_known: impl Fn(Origin) -> bool) {
        if now > std::mem::replace(&mut self.looked_at, now) + STALL {
            self.lenient_until = now + SILENCE_MIN;
        }
        self.peers.retain(|&origin, _| is_known(origin));
    }

    /// `is_live` is the failure detector's verdict.
    pub fn observe(
        &mut self,
        (origin, gossip_address): (Origin, SocketAddr),
        heartbeat: u64,
        is_live: bool,
    ) -> &mut Peer {
        let now = self.looked_at;
        let peer = self.peers.entry(origin).or_insert(Peer {
            gossip_address,
            version_read: 0,
            heartbeat,
            heard_at: now,
            is_hearsay: true,
            member: None,
            serves_from: 0,
            list: None,
            is_listed: false,
            has_left: false,
        });
        if std::mem::replace(&mut peer.heartbeat, heartbeat) != heartbeat
            || is_live && peer.is_hearsay
        {
            (peer.heard_at, peer.is_hearsay) = (now, false);
        }
        let is_excused = now < self.lenient_until.max(peer.heard_at + SILENCE_MIN);
        peer.is_listed = is_live || peer.is_listed && is_excused;
        peer
    }

    /// Ends the look.
    pub fn conclude(&mut self) {
        let listed = || self.peers.values().filter(|peer| peer.is_listed);
        // A node that was killed and started again is here twice for a moment.
        let mut list: Vec<_> = (listed().filter_map(|it| Some((it.member.as_ref()?, it.heard_at))))
            .chain([(&self.own, self.looked_at)])
            .collect();
        list.sort_by_key(|&(member, heard_at)| (member.address, std::cmp::Reverse(heard_at)));
        list.dedup_by_key(|(member, _)| member.address);
        // Clients cannot use an empty list.
        if self.is_stuck && list.len() > 1 {
            list.retain(|(member, _)| member.address != self.own.address);
        }
        let has_changed = !list.iter().map(|it| it.0).eq(&self.list);
        if has_changed {
            self.list = list.into_iter().map(|it| it.0.clone()).collect();
            self.hash = hash_of(&self.list);
        }
        let alike = listed().filter_map(|peer| peer.list).filter(|it| it.1 == self.hash);
        let agreed = alike.map(|it| it.0).max().unwrap_or(0);
        let known = self.peers.values().filter_map(|peer| peer.list).map(|it| it.0);
        let highest = known.fold(self.version, u64::max);
        let can_adopt = agreed > self.version && agreed == highest;
        self.version = match has_changed && !can_adopt {
            true => highest.saturating_add(1).max(self.version_min),
            false => self.version.max(agreed),
        };
    }

    pub fn is_own(&self, member: &Member) -> bool {
        member.address == self.own.address
    }

    pub fn fate(&self, member: &Member) -> Fate {
        let runs = self.peers.values().filter(|it| it.gossip_address == member.gossip_address);
        match runs.max_by_key(|peer| (!peer.is_hearsay, peer.heard_at)) {
            _ if self.is_own(member) => Fate::Stuck,
            Some(peer) if peer.has_left => Fate::Left,
            Some(peer) if peer.is_listed => Fate::Stuck,
            _ => Fate::Silent,
        }
    }

    /// The gossip addresses of this node and of those that it hears, serving or not.
    pub fn heard(&self) -> HashSet<SocketAddr> {
        let heard = self.peers.values().filter(|peer| peer.is_listed && !peer.has_left);
        heard.map(|peer| peer.gossip_address).chain([self.own.gossip_address]).collect()
    }

    pub fn node_value(&self) -> String {
        if self.is_stuck {
            return STUCK.into();
        }
        let zone = self.own.zone.as_ref().map(|zone| format!(" {zone}"));
        format!("{}{}", self.own.address, zone.unwrap_or_default())
    }

    pub fn list_value(&self) -> String {
        format!("{:x} {:x}", self.version, self.hash)
    }

    /// Whether its log needs no cover yet.
    pub fn is_present(&self, origin: Origin) -> bool {
        let spread = Duration::from_millis((self.origin ^ origin) % COVER_SPREAD_MILLIS);
        let until = |peer: &Peer| self.lenient_until.max(peer.heard_at + COVER_DELAY + spread);
        self.peers.get(&origin).is_some_and(|peer| !peer.is_hearsay && self.looked_at < until(peer))
    }

    pub fn hearsay(&self) -> HashSet<Origin> {
        self.peers.iter().filter(|it| it.1.is_hearsay).map(|it| *it.0).collect()
    }

    pub fn has_read(&self, origin: Origin, version: u64) -> bool {
        origin == self.origin
            || self.peers.get(&origin).is_some_and(|peer| peer.version_read >= version)
    }

    /// The gossip addresses of the other live nodes.
    pub fn others(&self) -> Vec<SocketAddr> {
        let others = self.list.iter().filter(|member| member.address != self.own.address);
        others.map(|member| member.gossip_address).collect()
    }

    /// Whom to tell news: the live nodes, or without one any that may be back.
    pub fn audience(&self) -> Vec<SocketAddr> {
        let mut audience = self.others();
        if audience.is_empty() {
            let silent = self.peers.values().filter(|peer| !peer.has_left);
            audience.extend(silent.map(|peer| peer.gossip_address));
            audience.retain(|&address| address != self.own.gossip_address);
        }
        audience
    }

    pub fn unreachable(&self) -> usize {
        let silent = self.peers.values().filter(|peer| !peer.is_listed);
        let mut addresses: Vec<_> =
            silent.filter_map(|it| Some(it.member.as_ref()?.address)).collect();
        addresses.sort_unstable();
        addresses.dedup();
        addresses.retain(|it| self.list.binary_search_by_key(it, |member| member.address).is_err());
        addresses.len()
    }

    fn serving_at(&self, address: SocketAddr) -> impl Iterator<Item = (&Origin, &Peer)> {
        self.peers.iter().filter(move |(_, it)| it.gossip_address == address && it.member.is_some())
    }

    /// Whether that node had itself caught up when it answered with these `versions`.
    pub fn served(&self, gossip_address: SocketAddr, versions: &[(Origin, u64)]) -> bool {
        self.serving_at(gossip_address).any(|(&origin, peer)| {
            peer.is_listed && versions.iter().any(|it| it.0 == origin && it.1 >= peer.serves_from)
        })
    }

    /// Whether that node lists the same others as this one.
    pub fn agrees_with(&self, gossip_address: SocketAddr) -> bool {
        let without_own = hash_of(self.list.iter().filter(|it| it.address != self.own.address));
        let mut lists = self.serving_at(gossip_address).filter_map(|(_, peer)| peer.list);
        lists.any(|(_, hash)| hash == self.hash || hash == without_own)
    }
}

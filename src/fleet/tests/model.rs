//! The logs alone, through hundreds of generations of nodes. A seed repeats its run exactly.

use std::collections::{BTreeMap, HashSet};

use super::{request, seeds};
use crate::fleet::chunk::{Chunk, Entry, Origin};
use crate::fleet::ledger::{Effects, Ledger, NAMED_MAX, REMEMBERED_MAX};
use crate::fleet::saved::Saved;
use crate::protocol::Invalidation;

const NODES: usize = 3;

struct Node {
    origin: Origin,
    state: Saved,
    /// Its keys, with their versions.
    published: BTreeMap<String, (u64, String)>,
    version: u64,
    read: BTreeMap<Origin, u64>,
    owed: HashSet<u64>,
    self_flushes: usize,
}

impl Node {
    fn new(origin: Origin) -> Self {
        let (published, read, owed) = Default::default();
        Self {
            origin,
            state: Saved::new(origin),
            published,
            version: 0,
            read,
            owed,
            self_flushes: 0,
        }
    }

    fn restart(&mut self, origin: Origin) {
        let state = Saved::decode(&self.state.encode(), origin).unwrap();
        let (owed, self_flushes) = (std::mem::take(&mut self.owed), self.self_flushes);
        *self = Self { state, owed, self_flushes, ..Self::new(origin) };
    }

    fn publish(&mut self) {
        for (key, value) in self.state.logs.take_changes() {
            self.version += 1;
            self.published.insert(key, (self.version, value));
        }
    }

    fn apply(&mut self) {
        self.state.logs.give_up(None);
        for (_, effects) in self.state.logs.take_effects() {
            self.self_flushes += usize::from(effects.must_empty);
            self.owed.retain(|_| !effects.must_empty);
            effects.flushes.iter().for_each(|flush| _ = self.owed.remove(&flush.hash));
        }
    }
}

/// Lets these nodes read each other, and no log of any other.
fn gossip(nodes: &mut [Node], present: &[usize]) {
    let origins: Vec<_> = present.iter().map(|&node| nodes[node].origin).collect();
    for &writer in present.iter().chain(present) {
        nodes[writer].publish();
        read_all(nodes, writer, present);
        nodes[writer].state.logs.cover(|origin| origins.contains(&origin));
        nodes[writer].publish();
        read_all(nodes, writer, present);
    }
    present.iter().for_each(|&node| nodes[node].apply());
}

fn read_all(nodes: &mut [Node], writer: usize, readers: &[usize]) {
    for &reader in readers.iter().filter(|&&reader| reader != writer) {
        let [reader, writer] = nodes.get_disjoint_mut([reader, writer]).unwrap();
        let read = reader.read.insert(writer.origin, writer.version).unwrap_or(0);
        let mut news: Vec<_> = writer.published.iter().filter(|it| it.1.0 > read).collect();
        news.sort_by_key(|it| it.1.0);
        news.iter().for_each(|(key, (_, value))| assert!(reader.state.logs.read(key, value)));
    }
}

fn flush(nodes: &mut [Node], origin: usize, hash: u64) {
    nodes.iter_mut().for_each(|node| _ = node.owed.insert(hash));
    let (node, invalidation) = (&mut nodes[origin], Invalidation { hash, prefix_bytes: 0 });
    node.owed.remove(&hash);
    node.state.logs.submit(request("", invalidation));
    node.state.logs.admit(None);
}

/// Replaces one of the first nodes, warm or cold.
fn turn_over(nodes: &mut [Node], random: &mut fastrand::Rng) {
    let (node, all) = (random.usize(..NODES), Vec::from_iter(0..NODES));
    if random.bool() {
        nodes[node].restart(random.u64(..));
        gossip(nodes, &all);
    } else {
        assert_eq!(nodes[node].self_flushes, 0, "a node that missed nothing flushed itself");
        nodes[node] = Node::new(random.u64(..));
        gossip(nodes, &all);
        nodes[node].self_flushes = 0;
    }
}

#[test]
fn no_flush_is_lost_and_no_table_grows_as_nodes_come_and_go() {
    for seed in seeds(10) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut nodes: Vec<_> = (0..=NODES).map(|_| Node::new(random.u64(..))).collect();
        for _ in 0..4 * REMEMBERED_MAX {
            if random.bool() {
                flush(&mut nodes, random.usize(..NODES), random.u64(..));
            }
            gossip(&mut nodes, &Vec::from_iter(0..NODES));
            turn_over(&mut nodes, &mut random);
            for node in &nodes[..NODES] {
                assert!(node.owed.is_empty() && node.self_flushes == 0, "seed {seed}");
                let rows = node.state.logs.tenants.values().map(|log| log.ledger.rows().len());
                assert!(rows.sum::<usize>() <= REMEMBERED_MAX + 4 * NODES, "seed {seed}");
            }
        }
        gossip(&mut nodes, &Vec::from_iter(0..=NODES));
        assert!(nodes[NODES].owed.is_empty(), "seed {seed}: the absent node is stale");
    }
}

/// The absent node hears of all but one flush, so that only its cover can save it.
#[test]
fn one_missed_flush_is_not_forgotten_among_many_later_logs() {
    for seed in seeds(10) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut nodes: Vec<_> = (0..=NODES).map(|_| Node::new(random.u64(..))).collect();
        let present = Vec::from_iter(0..NODES);
        flush(&mut nodes, 0, 1);
        gossip(&mut nodes, &present);
        for _ in 0..random.usize(..3 * REMEMBERED_MAX) {
            // A flush of the absent node's own, from a run that then ends.
            nodes[NODES].restart(random.u64(..));
            flush(&mut nodes, NODES, random.u64(2..));
            nodes[NODES].publish();
            read_all(&mut nodes, NODES, &present);
            let node = random.usize(..NODES);
            nodes[node] = Node::new(random.u64(..));
            gossip(&mut nodes, &present);
        }
        assert_eq!(nodes[NODES].owed.len(), 1);
        gossip(&mut nodes, &Vec::from_iter(0..=NODES));
        assert!(nodes[NODES].owed.is_empty(), "seed {seed}");
    }
}

#[test]
fn old_covers_count_as_flushes_of_their_holder() {
    const HOLDER: Origin = 1000;
    let logs = NAMED_MAX as u64 + 20;
    let entries = (1..=logs).map(|origin| Entry::Covers { origin, upto: 1 }).collect();
    let mut ledger = Ledger::default();
    ledger.read(&Chunk { origin: HOLDER, first: 1, entries }, &mut Effects::default());
    assert_eq!(ledger.review(|origin| origin == HOLDER), []);
    let covers = ledger.review(|_| false);
    assert!(covers.len() <= NAMED_MAX, "{covers:?}");
    let covers_of = |origin| {
        covers.iter().find_map(|cover| match *cover {
            Entry::Covers { origin: it, upto } if it == origin => Some(upto),
            _ => None,
        })
    };
    // A log's number is also the place of its cover in the holder's.
    let folded = covers_of(HOLDER).unwrap_or(0);
    assert!((1..=logs).all(|origin| origin <= folded || covers_of(origin) == Some(1)));
}

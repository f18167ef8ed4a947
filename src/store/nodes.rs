//! Where pages come from: each NUMA node has its own address space and its own free pages.
//!
//! The kernel puts memory on the node of the core that first touches it. Only a node's own
//! shards carve from its region, so no huge page is shared with another node's.

use std::io;
use std::sync::OnceLock;

use crossbeam_queue::SegQueue;

use super::memory::{Page, Region};

/// Nodes beyond these share with the first.
const NODES_MAX: usize = 16;

#[derive(Default)]
struct Node {
    /// Reserved when a shard first joins the node, if the system allows.
    region: OnceLock<Option<Region>>,
    free: SegQueue<Page>,
}

pub struct Nodes {
    nodes: [Node; NODES_MAX],
    /// Pages whose memory went back to the system.
    released: SegQueue<Page>,
    pub region_bytes: usize,
    page_bytes: usize,
}

impl Nodes {
    pub fn reserve(region_bytes: usize, page_bytes: usize) -> io::Result<Self> {
        let nodes: [Node; NODES_MAX] = Default::default();
        let _ = nodes[0].region.set(Some(Region::reserve(region_bytes)?));
        Ok(Self { nodes, released: SegQueue::new(), region_bytes, page_bytes })
    }

    /// The number that a shard on this NUMA node passes to the other methods.
    pub fn join(&self, node: usize) -> usize {
        let region = self.nodes[node % NODES_MAX]
            .region
            .get_or_init(|| Region::reserve(self.region_bytes).ok());
        if region.is_some() { node % NODES_MAX } else { 0 }
    }

    fn joined(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.region.get().is_some())
    }

    /// Another node's free page goes before new memory, or the total could pass the limit.
    pub fn take(&self, node: usize) -> Option<Page> {
        let free = self.nodes[node].free.pop().or_else(|| self.take_free());
        free.or_else(|| self.released.pop()).or_else(|| self.carve(node))
    }

    fn region(&self, node: usize) -> Option<&Region> {
        self.nodes[node].region.get()?.as_ref()
    }

    pub fn carve(&self, node: usize) -> Option<Page> {
        self.region(node)?.carve(self.page_bytes)
    }

    pub fn wants_touch(&self, node: usize) -> bool {
        self.region(node).is_some_and(Region::wants_touch)
    }

    /// `move_to` is given a node before its memory is touched.
    pub fn touch_ahead(&self, limit_bytes: usize, mut move_to: impl FnMut(usize)) {
        for node in 0..NODES_MAX {
            self.region(node).inspect(|region| region.touch_ahead(limit_bytes, || move_to(node)));
        }
    }

    fn take_free(&self) -> Option<Page> {
        self.joined().find_map(|node| node.free.pop())
    }

    pub fn put(&self, node: usize, page: Page) {
        self.nodes[node].free.push(page);
    }

    pub fn free_pages(&self) -> usize {
        self.joined().map(|node| node.free.len()).sum()
    }

    /// Gives one free page's memory back to the system.
    pub fn release_one(&self) {
        if let Some(mut page) = self.take_free() {
            page.release();
            self.released.push(page);
        }
    }

    pub fn use_huge_pages(&self, is_on: bool) {
        self.joined()
            .filter_map(|node| node.region.get()?.as_ref())
            .for_each(|region| region.use_huge_pages(is_on));
    }
}

#[test]
fn nodes_share_no_huge_page_and_reuse_their_own_pages_first() {
    let nodes = Nodes::reserve(8 << 20, 4096).unwrap();
    let address = |page: &Page| page.get(0..1).as_ptr().addr();
    let [first, second] = [0, 1].map(|node| nodes.take(nodes.join(node)).unwrap());
    let addresses = [address(&first), address(&second)];
    assert_ne!(addresses[0] >> 21, addresses[1] >> 21);
    nodes.put(0, first);
    nodes.put(1, second);
    assert_eq!(
        [1, 1].map(|node| address(&nodes.take(node).unwrap())),
        [addresses[1], addresses[0]]
    );
}

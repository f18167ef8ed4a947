//! Two placements of one's own: by ranges of keys, and by a directory of customers.
//!
//! ```sh
//! cargo run --example placement
//! ```
//!
//! Both name their nodes, so the order of a client's list does not matter. If a named node is not
//! in the list they give no owner, and calls on its keys fail rather than go astray.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::time::Duration;

use corecache::client::{Builder, Client, Ketama, Key, KeyHash, Lifetime, Node, Placement};
use corecache::{Config, Server};

/// Each node owns the keys from its first one up to the next node's.
struct Ranges {
    owner_from: BTreeMap<Vec<u8>, Option<usize>>,
}

impl Ranges {
    /// `starts` pairs the first key of each range with a node's name.
    fn new(nodes: &[Node], starts: &[(&str, &str)]) -> Self {
        let range = |&(start, name): &(&str, &str)| (start.into(), position_of(name, nodes));
        Self { owner_from: starts.iter().map(range).collect() }
    }
}

impl Placement for Ranges {
    fn owners(&self, route: &[u8], _count: usize) -> Vec<usize> {
        let range = self.owner_from.range(..=route.to_vec()).next_back();
        range.and_then(|(_, owner)| *owner).into_iter().collect()
    }
}

/// Listed routes go where the directory says, and the others by ketama.
///
/// An entry that changes leaves the old items behind. Flush them before it changes back.
struct Directory {
    entries: HashMap<Vec<u8>, Option<usize>>,
    unlisted: Ketama,
}

impl Directory {
    /// `entries` pairs a route with a node's name.
    fn new(nodes: &[Node], entries: &[(&str, &str)]) -> Self {
        let entry = |&(route, name): &(&str, &str)| (route.into(), position_of(name, nodes));
        let unlisted = Ketama::new(nodes, KeyHash::Md5);
        Self { entries: entries.iter().map(entry).collect(), unlisted }
    }
}

impl Placement for Directory {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        match self.entries.get(route) {
            Some(owner) => owner.iter().copied().collect(),
            None => self.unlisted.owners(route, count),
        }
    }
}

fn position_of(name: &str, nodes: &[Node]) -> Option<usize> {
    nodes.iter().position(|node| node.name() == name)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (_servers, nodes) = start_nodes(&["red", "green", "blue"])?;

    let by_range = builder(&nodes)
        .placement(|nodes| Ranges::new(nodes, &[("", "red"), ("h", "green"), ("q", "blue")]))
        .build_blocking()?;
    for key in ["apple", "mango", "quince"] {
        by_range.set(key, "ripe", Lifetime::FOREVER)?;
        println!("{key} is on {:?}", holders(&key.into(), &nodes)?);
    }

    let by_customer = builder(&nodes)
        .placement(|nodes| Directory::new(nodes, &[("acme", "blue")]))
        .build_blocking()?;
    for (customer, item) in [("acme", "cart"), ("acme", "orders"), ("initech", "cart")] {
        let key = Key::new(format!("{customer}:{item}")).routed_by(customer);
        by_customer.set(&key, "empty", Lifetime::FOREVER)?;
        println!("{customer}:{item} is on {:?}", holders(&key, &nodes)?);
    }
    Ok(())
}

fn builder(nodes: &[Node]) -> Builder {
    Client::builder(nodes.to_vec()).timeout(Duration::from_secs(10))
}

fn start_nodes(names: &[&str]) -> Result<(Vec<Server>, Vec<Node>), Box<dyn Error>> {
    let (mut servers, mut nodes) = (Vec::new(), Vec::new());
    for &name in names {
        let server = Server::start(Config::from_args(["-l", "127.0.0.1:0", "-t", "1"])?)?;
        nodes.push(Node::from(server.local_addr().ok_or("no TCP address")?).with_name(name));
        servers.push(server);
    }
    Ok((servers, nodes))
}

/// Asks each node on its own whether it has the key.
fn holders<'a>(key: &Key, nodes: &'a [Node]) -> Result<Vec<&'a str>, Box<dyn Error>> {
    let mut names = Vec::new();
    for node in nodes {
        if builder(std::slice::from_ref(node)).build_blocking()?.get::<String>(key)?.is_some() {
            names.push(node.name());
        }
    }
    Ok(names)
}

#[cfg(test)]
#[path = "tests/placement.rs"]
mod tests;

//! Keys and pools to place.

use corecache::client::{KeyHash, Node, Placement};

/// Mostly short. Every other one is not ASCII, and one in a hundred has the greatest length.
pub fn keys(count: usize) -> Vec<String> {
    let key = |number: usize| match number % 4 {
        _ if number % 100 == 99 => format!("{}{number:010}", "ü".repeat(120)),
        0 => format!("user:{number}"),
        1 => format!("größe:{number}"),
        2 => format!("{number}"),
        _ => format!("{number}:鍵🔑"),
    };
    (0..count).map(key).collect()
}

/// The peers' FNV follows the sign of C's `char`, and ours is that of x86.
pub fn comparable_keys(count: usize, hash: KeyHash) -> Vec<String> {
    let is_comparable = hash == KeyHash::Md5 || std::ffi::c_char::MIN != 0;
    keys(count).into_iter().filter(|key| is_comparable || key.is_ascii()).collect()
}

/// Nodes for placing only: nothing connects to them.
pub fn nodes(weights: &[u32], port: u16) -> Vec<Node> {
    let node = |(host, &weight)| Node::new(format!("127.0.0.{host}:{port}")).with_weight(weight);
    (1..).zip(weights).map(node).collect()
}

/// From 1 to 9, in no order.
pub fn uneven_weights(count: usize) -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(count as u64);
    (0..count).map(|_| random.u32(1..10)).collect()
}

pub fn owners(placement: &dyn Placement, keys: &[String]) -> Vec<usize> {
    keys.iter().map(|key| placement.owners(key.as_bytes(), 1)[0]).collect()
}

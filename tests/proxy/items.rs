//! Numbered items, and where they are.

use std::ops::Range;

use crate::support::client::Client;
use crate::support::proxy::Node;
use crate::support::time::wait_until;

pub fn key(number: usize) -> String {
    format!("key{number}")
}

/// Each has its number as its flags, and `version` as its value.
pub fn fill(client: &mut Client, numbers: Range<usize>, version: &str) {
    let set = |it| format!("set {} {it} 5000 {}\r\n{version}\r\n", key(it), version.len());
    let sets: String = numbers.clone().map(set).collect();
    client.check_duplex(sets.as_bytes(), "STORED\r\n".repeat(numbers.len()).as_bytes());
}

/// The numbers of those found by one multiget. Any other value or order fails the test.
#[track_caller]
pub fn found(client: &mut Client, numbers: Range<usize>, version: &str) -> Vec<usize> {
    client.send(format!("get {}\r\n", Vec::from_iter(numbers.map(key)).join(" ")));
    let items = client.read_items();
    for item in &items {
        assert_eq!(
            (String::from_utf8_lossy(&item.value), key(item.flags as usize)),
            (version.into(), item.key.clone())
        );
    }
    assert!(items.is_sorted_by_key(|item| item.flags));
    items.iter().map(|item| item.flags as usize).collect()
}

pub fn held(node: &Node, numbers: Range<usize>, version: &str) -> Vec<usize> {
    found(&mut node.connect(), numbers, version)
}

/// For a proxy whose timeout is so short that a loaded machine may reach it.
#[track_caller]
pub fn insist(client: &mut Client, request: &str, replies: &[&str]) {
    wait_until(request, || replies.contains(&&*client.ask(request)));
}

//! What a node makes of its peers.

use std::time::Duration;

use tokio::time::Instant;

use super::world::address;
use crate::fleet::members::Members;
use crate::stats::fleet::Member;

fn alone(now: Instant) -> Members {
    Members::new(0, Member { address: address(0), zone: None, gossip_address: address(0) }, 0, now)
}

#[test]
fn a_peers_zone_is_a_name_or_nothing() {
    let mut members = alone(Instant::now());
    for (host, zone) in (1..).zip(["eu-1a later-field", "a\r\nEND", "<b>"]) {
        let peer = members.observe((host as u64, address(host)), 1, true);
        peer.read("node", &format!("{} {zone}", address(host)), 1);
    }
    members.conclude();
    let zones: Vec<_> = members.list.iter().map(|member| member.zone.as_deref()).collect();
    assert_eq!(zones, [None, Some("eu-1a"), None, None]);
}

#[test]
fn a_node_that_was_frozen_does_not_take_the_others_for_dead() {
    let start = Instant::now();
    let mut members = alone(start);
    members.observe((1, address(1)), 1, true).read("node", &address(1).to_string(), 1);
    let sizes = [60, 61, 62].map(|secs| {
        members.look(start + Duration::from_secs(secs), |_| true);
        members.observe((1, address(1)), 1, false);
        members.conclude();
        members.list.len()
    });
    assert_eq!(sizes, [2, 2, 1]);
}

#[test]
fn an_answer_from_before_a_node_served_is_nothing_to_catch_up_with() {
    let mut members = alone(Instant::now());
    members.observe((1, address(1)), 1, true).read("node", &address(1).to_string(), 5);
    assert_eq!([4, 5].map(|version| members.served(address(1), &[(1, version)])), [false, true]);
}

//! A broken fleet says so, in its logs and to `corecache-ctl health`.

use std::process::Command;

use super::site::{Site, cluster_stat, new_key, stop, wait_for_agreement};
use crate::halt::HaltedThread;
use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::support::time::wait_until;

crate::on_each_driver!(a_client_that_closes_does_not_wait_for_its_flushes);

/// The exit code and the first line.
fn health(server: &Server) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-ctl"));
    let words = format!("-s {} --fleet --timeout 30s health --sample 0", server.address);
    let output = command.args(words.split(' ')).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    (output.status.code().unwrap(), text.lines().next().unwrap_or_default().into())
}

#[test]
fn a_silent_seed_is_named_with_the_cause() {
    let site = Site::new();
    site.write("other-key", new_key());
    let _seed = site.start(0, "");
    let (address, closed) = (site.gossip_address(0), site.gossip_address(9));
    let mut node = site.start(1, &format!("--cluster-key-file other-key --cluster-seed {closed}"));
    let mut cause = |seed| node.process.wait_for_line(&format!("alone, and seed {seed} gives no"));
    assert!(cause(address).contains("another --cluster-key-file"));
    assert!(cause(closed).contains("nothing listens"));
    wait_until("health warns", || matches!(health(&node), (1, line) if line.contains("is alone")));
}

#[test]
fn joins_and_deaths_are_logged_and_health_misses_the_dead() {
    let site = Site::new();
    // The seed comes last, as it may in a cold start.
    let mut first = site.start(1, "");
    let [seed, leaver, victim] = [0, 2, 3].map(|node| site.start(node, ""));
    wait_for_agreement(&[&first, &seed, &leaver, &victim]);
    first.process.wait_for_line(&format!("node {} has joined", victim.address));
    assert!(first.process.log().iter().all(|line| !line.contains("caught up")));
    stop(leaver);
    first.process.wait_for_line(&format!("node {} has left", site.address(2)));
    assert!(health(&first).1.starts_with("OK: 3 of 3 up"));
    drop(victim);
    first.process.wait_for_line(&format!("node {} is lost: it is dead", site.address(3)));
    wait_for_agreement(&[&first, &seed]);
    let (code, line) = health(&first);
    assert!(code == 2 && line.contains(&format!("2 of 3 up; {}", site.address(3))), "{line}");
}

#[test]
fn a_node_with_a_stuck_core_leaves_the_list_until_the_core_runs() {
    let site = Site::new();
    let [mut first, second, third] = site.start_all("");
    let Some(halted) = HaltedThread::of(&third, "core-1") else { return };
    wait_for_agreement(&[&first, &second]);
    first.process.wait_for_line(&format!("node {} is lost: it has a stuck core", third.address));
    drop(halted);
    wait_for_agreement(&[&first, &second, &third]);
}

fn a_client_that_closes_does_not_wait_for_its_flushes(driver: Driver) {
    const FLUSHES: u64 = 6000;
    let site = Site::new();
    let [first, second] = site.start_all(&format!("--io {}", driver.name()));
    let (mut near, mut far) = (first.connect(), second.connect());
    // It is more than the server reads ahead, and ten seconds' worth.
    let flushes = "flush_tag t cluster noreply\r\n".repeat(FLUSHES as usize / 2);
    for key in ["a", "b"] {
        first.connect().send(format!("{flushes}set {key} 0 0 1 noreply\r\nv\r\n"));
    }
    wait_until("both are done", || ["a", "b"].iter().all(|key| near.get(key).is_some()));
    wait_until("both are gone", || near.stat("curr_connections") == 1);
    assert!(cluster_stat(&mut far, "flushes_received") < FLUSHES, "they waited for the log");
    wait_until("all have arrived", || cluster_stat(&mut far, "flushes_received") == FLUSHES);
}

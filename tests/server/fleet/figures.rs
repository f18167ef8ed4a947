//! The figures of `docs/performance.md` for real processes. `scripts/fleet.sh` runs this.

use std::thread;
use std::time::{Duration, Instant};

use super::site::{Site, cluster_stat, discover, wait_for_agreement};
use crate::support::client::Client;
use crate::support::server::Server;
use crate::support::time::{PATIENCE, wait_until};

const RUNS: usize = 9;
const FLAGS: &str = "-t 1 --no-pin --busy-poll 0";

#[test]
#[ignore = "a measurement, which takes minutes"]
fn measure() {
    [3, 20].into_iter().for_each(measure_fleet);
}

fn measure_fleet(nodes: u16) {
    let site = Site::new();
    let mut servers: Vec<_> = (0..nodes).map(|node| site.start(node, FLAGS)).collect();
    let agree = |servers: &[Server]| wait_for_agreement(&Vec::from_iter(servers));
    agree(&servers);
    let mut times = [const { Vec::new() }; 5];
    for _ in 0..RUNS {
        let mut clients: Vec<_> = servers.iter().map(Server::connect).collect();
        clients.iter_mut().for_each(|client| client.set("k", "old"));
        let mut origin = clients.pop().unwrap();
        // At rest, and at any point of a round.
        thread::sleep(Duration::from_millis(fastrand::u64(2000..2250)));
        times[0].push(time_flush(&mut origin, &mut clients));
        thread::sleep(Duration::from_millis(fastrand::u64(250..500)));
        let killed_at = Instant::now();
        let victim = servers.pop().unwrap().address;
        let knows = |client: &mut Client| !discover(client).1.contains(&victim);
        wait_until("one knows", || clients.iter_mut().any(knows));
        times[1].push(killed_at.elapsed());
        wait_until("all know", || clients.iter_mut().all(knows));
        times[2].push(killed_at.elapsed());
        agree(&servers);
        times[3].push(killed_at.elapsed());
        let started_at = Instant::now();
        servers.push(site.start(nodes - 1, FLAGS));
        agree(&servers);
        times[4].push(started_at.elapsed());
    }
    assert!(servers.iter().all(|it| cluster_stat(&mut it.connect(), "self_flushes") == 0));
    println!("{nodes} processes");
    let names = [
        "a flush reaches all",
        "the first drops a dead node",
        "all have dropped it",
        "all have one version",
        "all list a new node, under one version",
    ];
    for (name, mut times) in names.into_iter().zip(times) {
        times.sort();
        let [least, median, most] = [0, RUNS / 2, RUNS - 1].map(|at| times[at].as_secs_f64() * 1e3);
        println!("  {name}: {median:.1} ms ({least:.1} to {most:.1})");
    }
}

fn time_flush(origin: &mut Client, others: &mut [Client]) -> Duration {
    let sent_at = Instant::now();
    origin.send("flush_prefix k cluster\r\n");
    for client in others {
        while client.get("k").is_some() {
            assert!(sent_at.elapsed() < PATIENCE);
            thread::sleep(Duration::from_micros(200));
        }
    }
    let took = sent_at.elapsed();
    origin.expect("OK\r\n");
    took
}

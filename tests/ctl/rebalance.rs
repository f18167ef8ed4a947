//! `rebalance`, on pools whose load is skewed.

use std::net::SocketAddr;

use corecache::client::{Client, Node, Raw};

use crate::scripted::scripted;
use crate::support::server::Server;
use crate::support::time::PATIENCE;
use crate::tool::{assert_holds, ctl, server};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Returns the busiest node's load, as a multiple of the mean.
fn read(servers: &[Server], weights: &[u32], keys: &[String]) -> f64 {
    let node =
        |at: usize| Node::from(servers[at].address).with_name(NAMES[at]).with_weight(weights[at]);
    let cache =
        Client::builder((0..servers.len()).map(node)).timeout(PATIENCE).build_blocking().unwrap();
    assert!(cache.get_many::<Raw>(keys).iter().all(Result::is_ok));
    let busiest = cache.stats().iter().map(|node| node.requests).max().unwrap();
    busiest as f64 * servers.len() as f64 / keys.len() as f64
}

/// Repeats the server's statistics. Rates since the start come from whole seconds, so the young
/// servers of a test are comparable only at one age.
fn one_second_old(server: &Server) -> SocketAddr {
    let [general, hot_keys] = ["stats", "stats hotkeys"].map(|command| {
        let mut stats = server.connect().stats(command);
        stats.entry("uptime".into()).and_modify(|it| *it = "1".into());
        let lines = stats.iter().map(|(name, value)| format!("STAT {name} {value}\r\n"));
        lines.collect::<String>() + "END\r\n"
    });
    scripted(move |line| if line == "stats" { general.clone() } else { hot_keys.clone() })
}

fn rebalance(servers: [SocketAddr; 4], flags: &str) -> crate::tool::Outcome {
    let addresses = servers.map(|it| it.to_string());
    ctl(format!("rebalance -s {} --names {} {flags}", addresses.join(","), NAMES.join(",")))
}

#[test]
fn the_busiest_node_of_a_skewed_pool_comes_within_15_percent_of_the_mean() {
    check_pools([(1, [1, 1, 1, 1]), (2, [1, 1, 1, 1])], 1.15);
}

/// The best weights known for these two leave it 12 and 15% above the mean.
#[test]
fn it_comes_close_where_hot_keys_lie_together_on_the_ring() {
    check_pools([(3, [1, 1, 1, 1]), (4, [3, 1, 2, 2])], 1.3);
}

fn check_pools(pools: [(u64, [u32; 4]); 2], bound: f64) {
    for (seed, weights) in pools {
        // Zipf's law, under which the hottest key has a seventh of the reads.
        let keys = (1..=1000).flat_map(|rank| vec![format!("{seed}:{rank}"); 3000 / rank]);
        let mut keys: Vec<_> = keys.collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut keys);
        let servers = NAMES.map(|_| server(""));
        let before = read(&servers, &weights, &keys);
        let list = weights.map(|it| it.to_string()).join(",");
        let flags = format!("--interval 0 --weights {list} --json");
        let report = rebalance(servers.each_ref().map(one_second_old), &flags).json(0);
        let proposed =
            [0, 1, 2, 3].map(|at| report["nodes"][at]["proposed_weight"].as_u64().unwrap() as u32);
        let (after, moved) =
            (read(&servers, &proposed, &keys), report["moved_share"].as_f64().unwrap());
        println!(
            "{before:.2} before, {after:.2} with {proposed:?}, and {moved:.2} of the keys move"
        );
        assert!(
            before > bound && after <= bound && (0.01..0.5).contains(&moved),
            "{before} {report}"
        );
    }
}

#[test]
fn it_says_when_weights_cannot_help_or_nothing_is_known() {
    let servers = NAMES.map(|_| server(""));
    let addresses = servers.each_ref().map(|it| it.address);
    rebalance(addresses, "--interval 10ms").fails_with("no requests");
    rebalance(addresses, "--weights 1,2").fails_with("--weights has 2 entries for 4 servers");
    read(&servers, &[1; 4], &vec!["hot".to_owned(); 2000]);
    assert_holds(&rebalance(addresses, "--interval 0").text(0), "look for hot keys");
}

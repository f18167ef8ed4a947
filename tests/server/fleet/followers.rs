//! The client library and `corecache-ctl`, following a fleet.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use corecache::client::{Builder, Client, ErrorKind, Lifetime, Modulo, Node};
use serde_json::Value;

use super::site::{Site, freeze, stock, stop, wait_for_exact_flush, wait_for_miss};
use crate::support::server::Server;
use crate::support::time::{PATIENCE, wait_until};

fn following(seed: &Server) -> Builder {
    Client::builder([seed.address]).timeout(PATIENCE).follow_fleet(Duration::from_millis(20))
}

fn addresses(servers: &[&Server]) -> Vec<String> {
    servers.iter().map(|server| server.address.to_string()).collect()
}

fn ctl(seed: &Server, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-ctl"));
    let words = format!("-s {} --fleet --json {words}", seed.address);
    command.env_clear().args(words.split(' '));
    command
}

fn servers_in(json: &str) -> Vec<String> {
    let json: Value = serde_json::from_str(json).unwrap();
    let servers = json["servers"].as_array().unwrap_or_else(|| panic!("{json}"));
    servers.iter().map(|server| server["server"].as_str().unwrap().into()).collect()
}

#[test]
fn the_client_follows_joins_and_outlives_its_seed() {
    let site = Site::new();
    let [first, second] = site.start_all("--zone z#");
    let builder = following(&second).warm_new_nodes_for(Duration::MAX);
    let cache = builder.build_blocking().unwrap();
    let nodes = || cache.stats().into_iter().map(|node| node.address).collect::<Vec<_>>();
    assert_eq!(nodes(), addresses(&[&first, &second]));
    assert_eq!(cache.set_nodes([first.address]).unwrap_err().kind(), ErrorKind::InvalidInput);
    let keys = || (0..200).map(|number| format!("key{number}"));
    cache.warm(keys().zip(0..), Lifetime::FOREVER).unwrap();

    let third = site.start(2, "");
    wait_until("the third joins", || nodes() == addresses(&[&first, &second, &third]));
    let values = cache.get_many::<u32>(keys()).into_iter().flat_map(Result::unwrap);
    assert!(values.eq(0..200) && third.connect().stat("curr_items") > 0);

    let (zones, seen) = std::sync::mpsc::channel();
    let note_zones = move |nodes: &[Node]| {
        let _ = zones.send(nodes.iter().map(|it| it.zone().map(String::from)).collect::<Vec<_>>());
        Modulo::new(nodes, Default::default())
    };
    following(&second).placement(note_zones).build_blocking().unwrap();
    assert_eq!(seen.recv().unwrap(), [Some("z0".into()), Some("z1".into()), None]);

    drop(second);
    wait_until("the seed is gone", || nodes() == addresses(&[&first, &third]));
}

#[test]
fn their_flushes_reach_a_node_that_is_not_listed() {
    let site = Site::new();
    let [first, mut frozen] = site.start_all("");
    let cache = following(&first).build_blocking().unwrap();
    let mut client = stock(frozen.connect());
    client.check("ms tagged 1 Gt\r\nv\r\n", "HD\r\n");
    freeze(&mut frozen);
    wait_until("it is off the list", || cache.stats().len() == 1);
    cache.flush_tag("t").unwrap();
    assert!(ctl(&first, "flush-prefix doomed").output().unwrap().status.success());
    frozen.process.signal(libc::SIGCONT);
    wait_for_exact_flush(&mut client);
    wait_for_miss(&mut client, "tagged");
}

#[test]
fn top_follows_the_fleet() {
    let site = Site::new();
    let [first, second] = site.start_all("");
    let stats = ctl(&second, "stats").output().unwrap().stdout;
    assert_eq!(servers_in(str::from_utf8(&stats).unwrap()), addresses(&[&first, &second]));

    let mut top = ctl(&second, "top --interval 50ms --count 1000");
    let mut top = top.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(top.stdout.take().unwrap()).lines();
    let mut lists = lines.map(|line| servers_in(&line.unwrap()));
    assert_eq!(lists.next().unwrap(), addresses(&[&first, &second]));
    let third = site.start(2, "");
    stop(second);
    assert!(lists.any(|list| list == addresses(&[&first, &third])));
    // It ends when nobody reads.
    drop(lists);
    assert!(top.wait().unwrap().success());
}

#[test]
fn a_server_without_a_fleet_is_named() {
    let server = Server::spawn(&mut Site::new().command(""));
    let cause = format!("{}: the server is not part of a fleet", server.address);
    assert_eq!(following(&server).build_blocking().unwrap_err().to_string(), cause);
    let output = ctl(&server, "stats").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains(&cause) && !output.status.success());
}

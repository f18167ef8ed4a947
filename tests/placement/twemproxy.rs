//! Keys written through twemproxy must be where the client looks for them.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use corecache::client::{Client, Ketama, Key, KeyHash, Modulo, Node, Raw};
use socket2::{Domain, Socket, Type};

use crate::samples::{comparable_keys, keys, uneven_weights};
use crate::support;
use crate::support::data::store_command;
use crate::support::process::Process;
use crate::support::server::{Server, corecache};
use crate::support::time::{PATIENCE, wait_until};

#[derive(Clone, Copy, Debug)]
pub enum Distribution {
    Ketama,
    Modula,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule(pub Distribution, pub KeyHash);

const KETAMA_RULES: [Rule; 2] =
    [Rule(Distribution::Ketama, KeyHash::Md5), Rule(Distribution::Ketama, KeyHash::Fnv1a64)];
const MODULA_RULES: [Rule; 2] =
    [Rule(Distribution::Modula, KeyHash::Md5), Rule(Distribution::Modula, KeyHash::Fnv1a64)];

pub fn servers(count: usize) -> Vec<Server> {
    (0..count).map(|_| server("127.0.0.1:0")).collect()
}

fn server(address: &str) -> Server {
    Server::spawn(corecache("-t 1 --io epoll").env("CORECACHE_LISTEN", address))
}

/// Named in the order in which twemproxy sorts its list, which matters to `modula`.
fn named(servers: &[Server], weights: &[u32]) -> Vec<Node> {
    let node = |(number, (server, &weight)): (u32, (&Server, _))| {
        Node::from(server.address).with_weight(weight).with_name(format!("node{number}"))
    };
    (1..).zip(servers.iter().zip(weights)).map(node).collect()
}

/// An address that a server can listen on, and that the kernel gives to no one else meanwhile.
fn reserve_address() -> (Socket, SocketAddr) {
    let holder = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    holder.set_reuse_address(true).unwrap();
    holder.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let address = holder.local_addr().unwrap().as_socket().unwrap();
    (holder, address)
}

fn configuration(listen: SocketAddr, nodes: &[Node], Rule(distribution, hash): Rule) -> String {
    let distribution = format!("{distribution:?}").to_lowercase();
    let hash = if hash == KeyHash::Md5 { "md5" } else { "fnv1a_64" };
    let mut text = format!(
        "pool:\n  listen: {listen}\n  distribution: {distribution}\n  hash: {hash}\n  \
         hash_tag: \"{{}}\"\n  servers:\n"
    );
    for node in nodes {
        let is_named = node.name() != Node::new(node.address()).name();
        let name = if is_named { node.name() } else { "" };
        let entry = format!("{}:{} {name}", node.address(), node.weight());
        writeln!(text, "    - {}", entry.trim_end()).unwrap();
    }
    text
}

/// Empties the nodes, and stores each key through a proxy of their own, with itself as the value.
pub fn write_through_proxy(nodes: &[Node], rule: Rule, keys: &[String]) {
    for node in nodes {
        let mut direct = support::client::Client::connect(node.address().parse().unwrap());
        assert_eq!(direct.ask("flush_all\r\n").trim_end(), "OK");
    }
    let ((_holder, listen), (_stats_holder, stats)) = (reserve_address(), reserve_address());
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("nutcracker.yml");
    std::fs::write(&file, configuration(listen, nodes, rule)).unwrap();
    let debian = Some("/usr/sbin/nutcracker").filter(|path| Path::new(path).exists());
    let mut command = Command::new(debian.unwrap_or("nutcracker"));
    command.args(["--stats-addr=127.0.0.1", &format!("--stats-port={}", stats.port())]);
    // Debian's build has defaults for these under /var and /run.
    command.arg("--output=/dev/stderr").arg("--pid-file").arg(directory.path().join("pid"));
    let mut proxy = Process::spawn(command.arg("--conf-file").arg(&file));
    wait_until("nutcracker listens", || {
        assert_eq!(proxy.exit_status(), None, "nutcracker exited at start");
        TcpStream::connect(listen).is_ok()
    });
    let mut client = support::client::Client::connect(listen);
    for batch in keys.chunks(500) {
        let set = |key: &String| store_command("set", key, key.as_bytes());
        client.send(batch.iter().flat_map(set).collect::<Vec<_>>());
        client.expect("STORED\r\n".repeat(batch.len()));
    }
}

/// Finds every key, and returns how many of them each node served.
fn read_directly(nodes: &[Node], rule: Rule, keys: &[Key]) -> Vec<u64> {
    let builder = Client::builder(nodes.to_vec()).timeout(PATIENCE).connections(1);
    let builder = match rule {
        Rule(Distribution::Ketama, KeyHash::Md5) => builder,
        Rule(Distribution::Ketama, hash) => builder.placement(move |it| Ketama::new(it, hash)),
        Rule(Distribution::Modula, hash) => builder.placement(move |it| Modulo::new(it, hash)),
    };
    let client = builder.build_blocking().unwrap();
    for (key, found) in keys.iter().zip(client.get_many::<Raw>(keys)) {
        let found = found.unwrap().map(|raw| raw.bytes);
        assert_eq!(found.as_deref(), Some(key.as_bytes()), "{key:?} by {rule:?} over {nodes:?}");
    }
    client.stats().iter().map(|node| node.hits).collect()
}

fn check(nodes: &[Node], rule: Rule, key_count: usize) {
    let keys = comparable_keys(key_count, rule.1);
    write_through_proxy(nodes, rule, &keys);
    let served = read_directly(nodes, rule, &keys.iter().map(Key::new).collect::<Vec<_>>());
    assert!(!served.contains(&0), "{rule:?} left a node of {nodes:?} idle: {served:?}");
}

#[test]
#[ignore = "needs nutcracker"]
fn named_nodes_of_any_weight_get_the_same_keys() {
    let servers = servers(4);
    for rule in [KETAMA_RULES, MODULA_RULES].concat() {
        check(&named(&servers, &[1; 4]), rule, 4000);
        check(&named(&servers, &[3, 1, 10, 2]), rule, 4000);
    }
}

#[test]
#[ignore = "needs nutcracker"]
fn unnamed_nodes_go_by_their_address_without_port_11211() {
    // Loopback addresses of this process alone, so that port 11211 is free on them.
    let [_, _, high, low] = std::process::id().to_be_bytes();
    let mut servers = servers(2);
    servers.extend([101, 102].map(|host| server(&format!("127.{high}.{low}.{host}:11211"))));
    let nodes: Vec<_> = servers.iter().map(|server| Node::from(server.address)).collect();
    for rule in KETAMA_RULES {
        check(&nodes, rule, 4000);
    }
}

/// Of 25, 47, 50 or 55 equal nodes, rounding leaves each 156 points instead of 160.
#[test]
#[ignore = "needs nutcracker"]
fn pools_of_up_to_60_nodes_round_alike() {
    let servers = servers(60);
    for count in [1, 2, 24, 25, 47, 50, 55, 60] {
        check(&named(&servers, &vec![1; count]), KETAMA_RULES[0], 2000);
    }
    for count in [7, 60] {
        check(&named(&servers, &uneven_weights(count)), KETAMA_RULES[0], 4000);
    }
}

#[test]
#[ignore = "needs nutcracker"]
fn a_route_is_a_hash_tag() {
    let servers = servers(4);
    let nodes = named(&servers, &[1; 4]);
    let (mut texts, mut routed) = (Vec::new(), Vec::new());
    for tag in keys(1000).iter().filter(|tag| tag.len() < 100) {
        for text in [format!("{{{tag}}}:cart"), format!("orders:{{{tag}}}:{{other}}")] {
            routed.push(Key::new(&text).routed_by(tag));
            texts.push(text);
        }
    }
    for rule in [KETAMA_RULES[0], MODULA_RULES[0]] {
        write_through_proxy(&nodes, rule, &texts);
        let served = read_directly(&nodes, rule, &routed);
        assert!(served.iter().all(|&count| count > 0 && count % 2 == 0), "{served:?}");
    }
}

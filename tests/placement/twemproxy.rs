//! Keys written through twemproxy must be where the client looks for them.

use std::fmt::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use corecache::client::{Client, Ketama, Key, KeyHash, Modulo, Node, Raw};

use crate::samples::{comparable_keys, keys, uneven_weights};
use crate::support;
use crate::support::data::store_command;
use crate::support::process::Process;
use crate::support::proxy::proxy_command;
use crate::support::server::{Server, corecache, reserve_address};
use crate::support::time::{PATIENCE, wait_until};

#[derive(Clone, Copy, Debug)]
pub enum Distribution {
    Ketama,
    Modula,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule(pub Distribution, pub KeyHash);

pub const HASHES: [(&str, KeyHash); 12] = [
    ("md5", KeyHash::Md5),
    ("fnv1a_64", KeyHash::Fnv1a64),
    ("fnv1_64", KeyHash::Fnv1_64),
    ("fnv1a_32", KeyHash::Fnv1a32),
    ("fnv1_32", KeyHash::Fnv1_32),
    ("one_at_a_time", KeyHash::OneAtATime),
    ("crc16", KeyHash::Crc16),
    ("crc32", KeyHash::Crc32),
    ("crc32a", KeyHash::Crc32a),
    ("hsieh", KeyHash::Hsieh),
    ("murmur", KeyHash::Murmur),
    ("jenkins", KeyHash::Jenkins),
];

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

fn configuration(listen: SocketAddr, nodes: &[Node], Rule(distribution, hash): Rule) -> String {
    let distribution = format!("{distribution:?}").to_lowercase();
    let (hash, _) = HASHES.iter().find(|(_, it)| *it == hash).unwrap();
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
    write_through_twemproxy(|listen| configuration(listen, nodes, rule), keys);
}

fn write_through_twemproxy(configuration: impl Fn(SocketAddr) -> String, keys: &[String]) {
    let ((_holder, listen), (_stats_holder, stats)) = (reserve_address(), reserve_address());
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("nutcracker.yml");
    std::fs::write(&file, configuration(listen)).unwrap();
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

/// Whatever twemproxy has stored, corecache-proxy finds with the same file.
fn swap(configuration: impl Fn(SocketAddr) -> String, keys: &[String]) {
    write_through_twemproxy(&configuration, keys);
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = configuration((std::net::Ipv4Addr::LOCALHOST, 0).into());
    std::fs::write(&file, &text).unwrap();
    let proxy = Server::spawn(proxy_command("-t 1 --twemproxy-config").arg(file.path()));
    let mut client = proxy.connect();
    client.send(format!("get {}\r\n", keys.join(" ")));
    let items = client.read_items();
    assert!(items.iter().map(|it| &it.value).eq(keys.iter().map(|it| it.as_bytes())), "{text}");
    client.check("flush_all\r\n", "OK\r\n");
}

#[test]
#[ignore = "needs nutcracker"]
fn the_proxy_takes_over_from_twemproxy_with_every_hash_and_loses_no_key() {
    let servers = servers(5);
    let mut nodes = named(&servers, &[3, 1, 10, 2, 4]);
    nodes[0] = nodes[0].clone().with_name("a-long-name-that-sorts-last");
    nodes[3] = Node::from(servers[3].address);
    nodes.push(Node::from(servers[1].address).with_name("alias"));
    for (_, hash) in HASHES {
        let mut keys = comparable_keys(1500, hash);
        keys.extend((1..=40).map(|length| "x".repeat(length)));
        keys.extend(
            (0..100).map(|it| format!("{it}{}", ["{}", "{a}", "}{", "{{b}}", "{c"][it % 5])),
        );
        for distribution in [Distribution::Ketama, Distribution::Modula] {
            swap(|listen| configuration(listen, &nodes, Rule(distribution, hash)), &keys);
        }
    }
}

#[test]
#[ignore = "needs nutcracker"]
fn the_proxy_has_twemproxys_defaults_and_its_names_for_sockets() {
    let (directory, servers) = (tempfile::tempdir().unwrap(), servers(2));
    let path = directory.path().join("s");
    let mut local = Process::spawn(corecache("-t 1 -s").arg(&path));
    local.wait_for_line("listening on");
    let [first, second] = [&servers[0], &servers[1]].map(|it| it.address);
    let list = format!("   - {first}:1\n   - {}:2\n   - {second}:1\n", path.display());
    swap(
        |listen| format!("p:\n  listen: {listen}\n  servers:\n{list}"),
        &comparable_keys(2000, KeyHash::Fnv1a64),
    );
}

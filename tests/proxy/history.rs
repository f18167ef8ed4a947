//! Clients that write and read while the pool fails and changes. No read may go back in time.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use crate::items::key;
use crate::support::client::Client;
use crate::support::data::parse_number;
use crate::support::proxy::{Node, Proxy, list, nodes, pool};
use crate::support::server::reserve_address;
use crate::support::time::wait_until;

const CLIENTS: usize = 4;
const KEYS: usize = 48;

struct History {
    /// Each write or delete of a key takes its next version. This is the latest that has succeeded.
    acknowledged: [AtomicU64; KEYS],
    hits: AtomicU64,
    is_over: AtomicBool,
}

impl History {
    /// It writes its own share of the keys, and reads all.
    fn work(&self, number: usize, mut client: Client) {
        let (mut random, mut version) = (fastrand::Rng::with_seed(number as u64), 0);
        while !self.is_over.load(SeqCst) {
            let own = random.usize(..KEYS / CLIENTS) * CLIENTS + number;
            version += 1;
            let write =
                ["set # 0 0 9\r\n$", "replace # 0 0 9\r\n$", "add # 0 0 9\r\n$", "delete #"]
                    [random.usize(..4)];
            let reply = client.ask(
                format!("{write}\r\n")
                    .replace('#', &key(own))
                    .replace('$', &format!("{version:09}")),
            );
            if ["STORED", "DELETED", "NOT_FOUND"].contains(&&*reply) {
                self.acknowledged[own].store(version, SeqCst);
            }
            let oldest = self.acknowledged.each_ref().map(|it| it.load(SeqCst));
            let keys: Vec<_> = (0..8).map(|_| key(random.usize(..KEYS))).collect();
            client.send(format!("{} {}\r\n", ["get", "gets"][random.usize(..2)], keys.join(" ")));
            for item in client.read_items() {
                let oldest = oldest[item.key["key".len()..].parse::<usize>().unwrap()];
                assert!(parse_number(&item.value) >= oldest, "{} is older than {oldest}", item.key);
                self.hits.fetch_add(1, SeqCst);
            }
        }
    }
}

/// `events` gets a function that returns after some more hits.
fn check(mut proxy: Proxy, events: impl FnOnce(&mut Proxy, &dyn Fn())) {
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let history =
        &History { acknowledged: [0; KEYS].map(Into::into), hits: 0.into(), is_over: false.into() };
    thread::scope(|scope| {
        let _ending = Ending(&history.is_over);
        let start = |(number, client)| scope.spawn(move || history.work(number, client));
        let clients: Vec<_> = (0..CLIENTS).map(|it| (it, proxy.connect())).map(start).collect();
        let go_on = || {
            let goal = history.hits.load(SeqCst) + 3000;
            wait_until("there are hits", || {
                history.hits.load(SeqCst) > goal || clients.iter().any(|it| it.is_finished())
            });
        };
        go_on();
        events(&mut proxy, &go_on);
    });
}

#[test]
fn no_read_is_stale_while_nodes_freeze_die_and_return() {
    for replicas in [1, 2] {
        let mut nodes = nodes::<3>();
        let settings = format!("replicas = {replicas}\ntimeout = '200ms'\nramp = '500ms'");
        check(Proxy::start(&pool(&nodes, &settings)), |proxy, go_on| {
            for (at, is_killed) in [(0, false), (1, false), (2, true), (0, false)] {
                let node = &mut nodes[at];
                if is_killed {
                    node.kill()
                } else {
                    node.freeze()
                }
                go_on();
                if is_killed {
                    node.revive()
                } else {
                    node.thaw()
                }
                wait_until("the node is back", || proxy.figure_of(node, "up") == 1.0);
                go_on();
            }
        });
    }
}

#[test]
fn no_read_is_stale_while_nodes_join_leave_and_are_migrated() {
    for replicas in [1, 2] {
        let nodes = nodes::<5>();
        let settings = format!("replicas = {replicas}\nramp = '500ms'");
        let migrating = format!("{settings}\nprevious.nodes = {}", list(&nodes[..3]));
        let (two, three, new): (&[Node], &[Node], &[Node]) =
            (&nodes[..2], &nodes[..3], &nodes[3..]);
        check(Proxy::start(&pool(two, &settings)), |proxy, go_on| {
            for (members, settings) in [
                (three, &settings),
                (two, &settings),
                (three, &settings),
                (new, &migrating),
                (new, &settings),
            ] {
                assert!(proxy.reload(&pool(members, settings)).starts_with("reloaded"));
                wait_until("the last has all its reads", || {
                    proxy.figure_of(&members[members.len() - 1], "read_share") == 1.0
                });
                go_on();
            }
        });
    }
}

/// `stats` would wait for the frozen node, so the figures come from `/metrics`.
#[test]
fn keys_move_only_after_the_writes_from_before_a_reload_but_do_not_wait_for_a_dump() {
    for (request, holds_keys) in
        [("set k 0 0 1\r\nv\r\n", true), ("lru_crawler metadump all\r\n", false)]
    {
        let (mut nodes, (_held, metrics)) = (nodes::<2>(), reserve_address());
        let (settings, flags) = ("ramp = '10ms'\ntimeout = 600", format!("--metrics {metrics}"));
        let mut proxy =
            Proxy::start_in(tempfile::tempdir().unwrap(), &pool(&nodes[..1], settings), &flags);
        let shows = |line: &str| {
            let mut scraper = Client::connect(metrics);
            scraper.send("GET /metrics HTTP/1.0\r\n\r\n");
            String::from_utf8(scraper.read_until_closed()).unwrap().lines().any(|it| it == line)
        };
        let labels = format!("pool=\"main\",node=\"{}\",role=\"member\"", nodes[1].address);
        let has_share =
            |share: u8| shows(&format!("corecache_proxy_node_read_share{{{labels}}} {share}"));
        let mut client = proxy.connect();
        nodes[0].freeze();
        client.send(request);
        let under_way = match holds_keys {
            true => "corecache_proxy_pool_requests_total{pool=\"main\"} 1".into(),
            false => format!("corecache_proxy_bytes_read_total {}", request.len()),
        };
        wait_until("it is under way", || shows(&under_way));
        assert!(proxy.reload(&pool(&nodes, settings)).starts_with("reloaded"));
        if holds_keys {
            thread::sleep(Duration::from_millis(50));
            assert!(has_share(0));
            nodes[0].thaw();
            client.expect("STORED\r\n");
        }
        wait_until("the keys have moved", || has_share(1));
    }
}

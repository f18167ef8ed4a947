//! Clients that write and read while the pool fails and changes. No read may go back in time.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use crate::items::key;
use crate::support::client::Client;
use crate::support::data::parse_number;
use crate::support::proxy::{Node, Proxy, list, nodes, pool};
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

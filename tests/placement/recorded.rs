//! Placements recorded from twemproxy 0.5.0 and libmemcached 1.1.4, for machines without them.

use corecache::client::{Client, Ketama, KeyHash, Modulo, Node, Raw};

use crate::libmemcached;
use crate::samples::{keys, nodes, owners};
use crate::support::time::PATIENCE;
use crate::twemproxy::{Distribution, Rule, servers, write_through_proxy};

const KEYS: usize = 80;

struct Record {
    rule: Rule,
    port: u16,
    weights: &'static [u32],
    /// A letter for each key: `a` is the first node.
    owners: &'static str,
}

const RECORDS: [Record; 6] = [
    Record {
        rule: Rule(Distribution::Ketama, KeyHash::Md5),
        port: 11211,
        weights: &[1; 4],
        owners: "dbacbaccbcdacbcadacbbcccadcdcabdaacdacbaaaacddddbdbdbbabdaabccbcdcdccdddbbccddba",
    },
    Record {
        rule: Rule(Distribution::Ketama, KeyHash::Md5),
        port: 11212,
        weights: &[3, 1, 10, 2],
        owners: "dcccccccabdccccccdbadcacaccbcccacaacdccaabdcccadcdcdcbdccccccccbcaddaccccadabaca",
    },
    // These nodes get 156 points each.
    Record {
        rule: Rule(Distribution::Ketama, KeyHash::Md5),
        port: 11211,
        weights: &[1; 25],
        owners: "nbslymnvbcdshrxaxwryhqhcuelycaqoseguacusvhslprqdidfgvklrnxxrlcgwgcmqcnflxdqcnkfo",
    },
    Record {
        rule: Rule(Distribution::Ketama, KeyHash::Fnv1a64),
        port: 11211,
        weights: &[1; 4],
        owners: "dcaddcabdcacbcabbcabbcacbcabbcabbcabbcacbcacbcacbcabbcadbcadbcacbcaabcacbcadbcac",
    },
    Record {
        rule: Rule(Distribution::Modula, KeyHash::Md5),
        port: 11211,
        weights: &[3, 1, 10, 2],
        owners: "cacccccaccbcccccdcdccccaccdcdbccccbccacaccacccccadaccccacccdcbccdcacbcccadcdcccd",
    },
    Record {
        rule: Rule(Distribution::Modula, KeyHash::Fnv1a64),
        port: 11211,
        weights: &[1; 5],
        owners: "dbbadbbcdbdacadccadacadacadecadccadecadecadccadbcadccadacadccadacadecaddcadbcade",
    },
];

fn letters(owners: &[usize]) -> String {
    owners.iter().map(|&owner| char::from(b'a' + owner as u8)).collect()
}

/// Where `char` is unsigned, the peers' FNV differs from the records.
fn reproducible() -> impl Iterator<Item = &'static Record> {
    RECORDS.iter().filter(|it| it.rule.1 == KeyHash::Md5 || std::ffi::c_char::MIN != 0)
}

#[test]
fn the_client_places_keys_as_recorded() {
    for Record { rule, port, weights, owners: recorded } in RECORDS {
        let (nodes, keys) = (nodes(weights, port), keys(KEYS));
        let ours = match rule {
            Rule(Distribution::Ketama, hash) => owners(&Ketama::new(&nodes, hash), &keys),
            Rule(Distribution::Modula, hash) => owners(&Modulo::new(&nodes, hash), &keys),
        };
        assert_eq!(letters(&ours), recorded, "{rule:?} over {weights:?}");
    }
}

#[test]
#[ignore = "needs php-cli and php-memcached"]
fn libmemcached_places_keys_as_recorded() {
    for record in reproducible().filter(|it| matches!(it.rule.0, Distribution::Ketama)) {
        let pool = nodes(record.weights, record.port);
        let theirs = libmemcached::ask(&[pool], record.rule.1, &keys(KEYS));
        assert_eq!(letters(&theirs[0]), record.owners);
    }
}

#[test]
#[ignore = "needs nutcracker"]
fn twemproxy_places_keys_as_recorded() {
    let (servers, keys) = (servers(25), keys(KEYS));
    for record in reproducible() {
        let mut pool = nodes(record.weights, record.port);
        for (node, server) in pool.iter_mut().zip(&servers) {
            *node = Node::from(server.address).with_name(node.name()).with_weight(node.weight());
        }
        write_through_proxy(&pool, record.rule, &keys);
        let mut theirs = [None; KEYS];
        for (position, node) in pool.iter().enumerate() {
            let alone = Client::builder([node.address()]).timeout(PATIENCE).build_blocking();
            for (owner, found) in theirs.iter_mut().zip(alone.unwrap().get_many::<Raw>(&keys)) {
                *owner = found.unwrap().map(|_| position).or(*owner);
            }
        }
        assert_eq!(letters(&theirs.map(Option::unwrap)), record.owners);
    }
}

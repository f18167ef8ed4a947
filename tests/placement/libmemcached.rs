//! `Ketama` against libmemcached, as PHP's extension drives it.

use std::fs::File;
use std::process::Command;

use corecache::client::{Ketama, KeyHash, Node};
use serde_json::json;

use crate::samples::{comparable_keys, nodes, owners, uneven_weights};

/// For each pool, the owner of each key. libmemcached has no names, so a name stands as the host.
pub fn ask(pools: &[Vec<Node>], hash: KeyHash, keys: &[String]) -> Vec<Vec<usize>> {
    let server = |node: &Node| {
        let (host, port) = node.address().split_once(':').unwrap();
        match node.name() == Node::new(node.address()).name() {
            true => json!([host, port.parse::<u16>().unwrap(), node.weight()]),
            false => json!([node.name(), 11211, node.weight()]),
        }
    };
    let pools: Vec<Vec<_>> = pools.iter().map(|pool| pool.iter().map(server).collect()).collect();
    let input = json!({ "pools": pools, "is_fnv": hash == KeyHash::Fnv1a64, "keys": keys });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input.to_string()).unwrap();
    let output = Command::new("php")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/placement/libmemcached.php"))
        .stdin(File::open(&file).unwrap())
        .output()
        .expect("php is installed");
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "php failed: {said}");
    serde_json::from_slice(&output.stdout).unwrap()
}

fn check(pools: &[Vec<Node>], hash: KeyHash, key_count: usize) {
    let keys = comparable_keys(key_count, hash);
    let answers = ask(pools, hash, &keys);
    assert_eq!(answers.len(), pools.len());
    for (pool, theirs) in pools.iter().zip(answers) {
        let ours = owners(&Ketama::new(pool, hash), &keys);
        assert_eq!(theirs.len(), keys.len());
        for ((key, ours), theirs) in keys.iter().zip(ours).zip(theirs) {
            assert_eq!(ours, theirs, "{key} by {hash:?} over {pool:?}");
        }
    }
}

#[test]
#[ignore = "needs php-cli and php-memcached"]
fn ports_names_and_weights_count_alike() {
    let named =
        (1..).zip(nodes(&[1, 2, 1], 7000)).map(|(n, it)| it.with_name(format!("cache-{n}")));
    let pools = [
        nodes(&[1; 4], 11211),
        nodes(&[1; 4], 11212),
        nodes(&[1, 2, 3, 10], 11211),
        nodes(&[1, 1000, 30_000], 11212),
        [nodes(&[1; 2], 11212), nodes(&[1; 2], 11211)].concat(),
        named.collect(),
    ];
    check(&pools, KeyHash::Md5, 10_000);
    check(&pools, KeyHash::Fnv1a64, 10_000);
}

/// Of 25, 47, 50 or 55 equal nodes, rounding leaves each 156 points instead of 160.
#[test]
#[ignore = "needs php-cli and php-memcached"]
fn pools_of_1_to_60_nodes_round_alike() {
    let weights = (1..=60).flat_map(|count| [vec![1; count], uneven_weights(count)]);
    let pools: Vec<_> = weights.map(|weights| nodes(&weights, 11211)).collect();
    check(&pools, KeyHash::Md5, 3000);
}

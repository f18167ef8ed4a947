//! How evenly keys are spread, and how many move. Nothing here is random, so no figure varies.

use corecache::client::{Ketama, KeyHash, Modulo, Node, Placement};

use crate::samples::{keys, nodes, owners};

const KEYS: usize = 50_000;

fn ketama(nodes: &[Node]) -> Ketama {
    Ketama::new(nodes, KeyHash::Md5)
}

fn modulo(nodes: &[Node]) -> Modulo {
    Modulo::new(nodes, KeyHash::Md5)
}

fn shares(placement: &dyn Placement, node_count: usize) -> Vec<f64> {
    let mut counts = vec![0; node_count];
    owners(placement, &keys(KEYS)).into_iter().for_each(|owner| counts[owner] += 1);
    counts.into_iter().map(|count: u32| f64::from(count) / KEYS as f64).collect()
}

/// The new owner of each key that moves when a fifth node joins four.
fn moves<P: Placement>(make: fn(&[Node]) -> P) -> Vec<usize> {
    let (five, keys) = (nodes(&[1; 5], 11211), keys(KEYS));
    let (before, after) = (owners(&make(&five[..4]), &keys), owners(&make(&five), &keys));
    after.into_iter().zip(before).filter(|(new, old)| new != old).map(|(new, _)| new).collect()
}

#[test]
fn a_fifth_node_takes_about_a_fifth_of_the_keys_and_no_other_moves() {
    let moves = moves(ketama);
    let share = moves.len() as f64 / KEYS as f64;
    println!("a fifth node moves {share:.3} of the keys by ketama");
    assert!((0.17..0.23).contains(&share), "{share}");
    assert!(moves.iter().all(|&owner| owner == 4));
}

#[test]
fn by_modulo_a_fifth_node_moves_about_four_fifths() {
    let share = moves(modulo).len() as f64 / KEYS as f64;
    println!("a fifth node moves {share:.3} of the keys by modulo");
    assert!((0.79..0.81).contains(&share), "{share}");
}

#[test]
fn shares_follow_the_weights() {
    let nodes = nodes(&[1, 2, 3, 4], 11211);
    let by_rule = [
        ("ketama", shares(&ketama(&nodes), 4), 0.04),
        ("modulo", shares(&modulo(&nodes), 4), 0.01),
    ];
    for (rule, shares, tolerance) in by_rule {
        println!("weights 1, 2, 3 and 4 get {shares:.3?} by {rule}");
        for (share, due) in shares.iter().zip([0.1, 0.2, 0.3, 0.4]) {
            assert!((share - due).abs() < tolerance, "{rule}: {shares:?}");
        }
    }
}

#[test]
fn more_virtual_nodes_spread_keys_more_evenly() {
    let nodes = nodes(&[1; 10], 11211);
    let [few, usual, many] = [16, 160, 1600].map(|per_node| {
        let shares = shares(&Ketama::with_virtual_nodes(&nodes, KeyHash::Md5, per_node), 10);
        let fullest = shares.into_iter().fold(0.0, f64::max) * 10.0;
        println!("with {per_node} virtual nodes the fullest of 10 has {fullest:.2} times the mean");
        fullest
    });
    assert!(few > usual && usual > many && usual < 1.2 && many < 1.06, "{few} {usual} {many}");
}

#[test]
fn replicas_are_distinct_and_each_count_extends_the_one_before() {
    let nodes = nodes(&[1, 5, 1, 2, 1], 11211);
    for placement in [&ketama(&nodes) as &dyn Placement, &modulo(&nodes)] {
        for key in keys(2000) {
            let mut all = placement.owners(key.as_bytes(), 8);
            for count in 1..=5 {
                assert_eq!(placement.owners(key.as_bytes(), count), all[..count], "{key}");
            }
            all.sort_unstable();
            assert_eq!(all, [0, 1, 2, 3, 4], "{key}");
        }
    }
}

#[test]
fn the_second_replica_is_the_owner_once_the_first_has_left() {
    let nodes = nodes(&[1; 5], 11211);
    let (five, four) = (ketama(&nodes), ketama(&nodes[..4]));
    for key in keys(2000) {
        let heir = five.owners(key.as_bytes(), 2).into_iter().find(|&owner| owner != 4);
        assert_eq!(four.owners(key.as_bytes(), 1), [heir.unwrap()], "{key}");
    }
}

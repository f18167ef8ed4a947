use corecache::client::{ErrorKind, blocking};

use super::*;

const NAMES: [&str; 3] = ["red", "green", "blue"];

fn by_range(nodes: &[Node]) -> blocking::Client {
    let starts = [("b", "red"), ("h", "green"), ("q", "blue")];
    builder(nodes).placement(move |nodes| Ranges::new(nodes, &starts)).build_blocking().unwrap()
}

#[test]
fn the_example_runs() {
    main().unwrap();
}

#[test]
fn a_range_holds_its_first_key_and_all_below_the_next() {
    let (_servers, mut nodes) = start_nodes(&NAMES).unwrap();
    let writer = by_range(&nodes);
    nodes.reverse();
    let reader = by_range(&nodes);
    let cases = [("b", "red"), ("gzz", "red"), ("h", "green"), ("q", "blue"), ("ü", "blue")];
    for (key, owner) in cases {
        writer.set(key, key, Lifetime::FOREVER).unwrap();
        assert_eq!(holders(&key.into(), &nodes).unwrap(), [owner], "{key}");
        assert_eq!(reader.get::<String>(key).unwrap().unwrap(), key);
    }
}

#[test]
fn a_key_without_an_owner_is_refused() {
    let (_servers, nodes) = start_nodes(&NAMES).unwrap();
    let cache = by_range(&nodes);
    cache.set_nodes(nodes[..2].to_vec()).unwrap();
    for key in ["apple", "quince"] {
        let error = cache.set(key, key, Lifetime::FOREVER).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(holders(&key.into(), &nodes).unwrap().is_empty());
    }
    cache.set("mango", "ripe", Lifetime::FOREVER).unwrap();
}

#[test]
fn the_directory_overrides_ketama_only_for_those_it_lists() {
    let (_servers, nodes) = start_nodes(&NAMES).unwrap();
    let plain = builder(&nodes).build_blocking().unwrap();
    for owner in NAMES {
        let directory = move |nodes: &[Node]| Directory::new(nodes, &[("acme", owner)]);
        let cache = builder(&nodes).placement(directory).build_blocking().unwrap();
        for item in 0..10 {
            let listed = Key::new(format!("acme:{owner}:{item}")).routed_by("acme");
            cache.set(&listed, "listed", Lifetime::FOREVER).unwrap();
            assert_eq!(holders(&listed, &nodes).unwrap(), [owner]);

            let unlisted = format!("{owner}:{item}");
            cache.set(&unlisted, &item, Lifetime::FOREVER).unwrap();
            assert_eq!(plain.get(&unlisted).unwrap(), Some(item));
        }
    }
}

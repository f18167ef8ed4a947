//! What needs only memcached's protocol, against the real one.

use crate::health::health;
use crate::support::memcached::{memcached, users_file};
use crate::tool::{assert_holds, command, ctl, run, server};
use crate::warm;

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn warms_corecache_from_memcached() {
    warm::check_a_faithful_copy(memcached("").address, server("").address);
    warm::check_fetched_items_go_first(memcached("").address, server("").address);
    let (empty, target) = (memcached(""), server(""));
    let outcome = ctl(format!("warm --from {} --to {}", empty.address, target.address));
    assert_holds(&outcome.text(0), "copied 0 of 0");
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn warms_memcached_from_corecache() {
    warm::check_a_faithful_copy(server("").address, memcached("").address);
    let small = memcached("-I 512k");
    warm::check_an_oversized_item_spares_the_newer_value(server("").address, small.address);
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn the_other_commands_work_or_say_why_not() {
    let memcached = memcached("");
    let at = |words: &str| ctl(format!("-s {} {words}", memcached.address));
    at("set k v --flags 3 --ttl 60days").text(0);
    let item = &at("get k --json").json(0)["servers"][0];
    assert!(item["value"] == "v" && item["flags"] == 3, "{item}");
    assert!(item["ttl_secs"].as_u64().unwrap().abs_diff(60 * 86_400) < 60, "{item}");
    assert_holds(&at("stats").text(0), "\ncurr_items 1\n");
    assert_eq!(at("top --json --count 1").json(0)["pool"]["items"], 1);
    assert_eq!(health(&[memcached.address], "--json").json(0)["pool"]["limit_bytes"], 64 << 20);
    at("flush-prefix k").fails_with("lacks flush_prefix");
    at("flush-tag k").fails_with("lacks flush_tag");
    at("delete k").text(0);
    at("get k").text(1);
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn logs_in_to_memcached() {
    let users = users_file("web:secret\n");
    let memcached = memcached(&format!("-Y {}", users.path().display()));
    let set = format!("-s {} --user web set k v", memcached.address);
    run(command(&set).env("CORECACHE_CTL_PASSWORD", "secret")).text(0);
    run(command(&set).env("CORECACHE_CTL_PASSWORD", "wrong")).fails_with("refused the user");
}

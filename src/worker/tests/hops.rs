//! Who runs a batch for another core's shard, and who is woken for it.

use crate::config::Config;
use crate::protocol::shard_of;
use crate::worker::{ConnectionId, Rig, Sleep};

fn key_on(shard: usize, shards: usize) -> String {
    (0..).map(|n| format!("k{n}")).find(|key| shard_of(key.as_bytes(), shards) == shard).unwrap()
}

/// Every core but the first is asleep.
fn sleeping(flags: &[&str]) -> (Rig, ConnectionId) {
    let mut rig = Rig::new(Config::from_args(flags).unwrap()).unwrap();
    let id = rig.connect(0).unwrap();
    for core in 0..rig.workers.len() {
        rig.step(core, |_, _| {});
        assert!(matches!(rig.workers[core].prepare_to_sleep(), Sleep::Until(_)));
    }
    (rig, id)
}

/// One tick of a core: the cores that it wakes, and what it answers.
fn tick(rig: &mut Rig, core: usize, id: ConnectionId, input: &[u8]) -> (Vec<usize>, String) {
    let (worker, mut woken, mut replies) = (&mut rig.workers[core], Vec::new(), Vec::new());
    worker.clients.receive(id, input);
    worker.tick(rig.clock, |core| woken.push(core));
    if let Some(mut output) = worker.clients.take_output(id) {
        output.pieces().for_each(|piece| replies.extend_from_slice(piece));
        output.advance(output.len());
        worker.clients.sent(id, output);
    }
    while worker.clients.next_changed().is_some() {}
    (woken, String::from_utf8(replies).unwrap())
}

#[test]
fn a_hop_to_sleeping_owners_is_answered_in_the_same_tick_and_wakes_nobody() {
    let (mut rig, id) = sleeping(&["-t", "3"]);
    let gets: String = (0..3).map(|shard| format!("mg {}\r\n", key_on(shard, 3))).collect();
    assert_eq!(tick(&mut rig, 0, id, gets.as_bytes()), (vec![], "EN\r\n".repeat(3)));
    let get = format!("mg {}\r\n", key_on(2, 3));
    assert_eq!(tick(&mut rig, 0, id, get.as_bytes()), (vec![], "EN\r\n".into()));
}

#[test]
fn a_guest_wakes_the_owner_only_for_an_earlier_expiry() {
    let (mut rig, id) = sleeping(&["-t", "2"]);
    for (ttl, woken) in [(100, vec![1]), (200, vec![]), (50, vec![1])] {
        let set = format!("ms {} 0 T{ttl}\r\n\r\n", key_on(1, 2));
        assert_eq!(tick(&mut rig, 0, id, set.as_bytes()), (woken, "HD\r\n".into()));
        let due = Sleep::Until(rig.clock.secs + ttl.min(100));
        assert_eq!(rig.workers[1].prepare_to_sleep(), due);
    }
}

#[test]
fn a_guest_leaves_a_sweep_to_the_owner_and_wakes_it() {
    let (mut rig, id) = sleeping(&["-t", "2"]);
    let set = format!("ms {} 0\r\n\r\n", key_on(1, 2));
    tick(&mut rig, 0, id, set.as_bytes());
    rig.workers[1].prepare_to_sleep();
    assert_eq!(tick(&mut rig, 0, id, b"flush_all\r\n"), (vec![1], "OK\r\n".into()));
    let items = |rig: &Rig| Rig::with_stores(&rig.shared, 1, |it| it[0].gauges().items).unwrap();
    assert_eq!(items(&rig), 1);
    rig.step(1, |_, _| {});
    assert_eq!(items(&rig), 0);
}

#[test]
fn a_core_whose_shard_is_held_does_not_wait_and_is_woken_by_the_reply() {
    let (mut rig, id) = sleeping(&["-t", "2"]);
    let (shared, get) = (rig.shared.clone(), format!("mg {}\r\n", key_on(0, 2)));
    let held = shared.hub.claim(0).unwrap();
    assert_eq!(tick(&mut rig, 0, id, get.as_bytes()), (vec![], String::new()));
    assert!(matches!(rig.workers[0].prepare_to_sleep(), Sleep::Until(_)));
    assert!(held.release(), "the holder is told of the batch");
    let other = rig.connect(1).unwrap();
    assert_eq!(tick(&mut rig, 1, other, get.as_bytes()), (vec![0], "EN\r\n".into()));
    assert_eq!(tick(&mut rig, 0, id, b"").1, "EN\r\n");
}

#[test]
fn a_tenant_that_makes_room_for_a_huge_value_holds_up_no_other() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tenant = |name| format!("[tenants.{name}]\nmemory = 8\npassword = 'p'\n");
    std::fs::write(&file, tenant("a") + &tenant("b")).unwrap();
    let path = file.path().to_str().unwrap();
    let (mut rig, writer) = sleeping(&["-t", "1", "-I", "4m", "--tenants", path]);
    let reader = rig.connect(0).unwrap();
    assert_eq!(tick(&mut rig, 0, writer, b"set x 0 0 3\r\na p\r\n").1, "STORED\r\n");
    assert_eq!(tick(&mut rig, 0, reader, b"set x 0 0 3\r\nb p\r\n").1, "STORED\r\n");
    for first in (0..200_000).step_by(100) {
        let sets: String =
            (first..first + 100).map(|n| format!("ms {n} 20 q\r\n{n:20}\r\n")).collect();
        rig.exchange(0, writer, sets.as_bytes(), &mut Vec::new());
    }
    let set = format!("ms huge 3000000\r\n{}\r\n", "v".repeat(3_000_000));
    let (mut reply, mut ticks) = (tick(&mut rig, 0, writer, set.as_bytes()).1, 0);
    while reply.is_empty() {
        let answers = tick(&mut rig, 0, reader, b"mg k\r\n").1 + &tick(&mut rig, 0, reader, b"").1;
        assert_eq!(answers, "EN\r\n");
        (reply, ticks) = (tick(&mut rig, 0, writer, b"").1, ticks + 3);
    }
    assert!(reply == "HD\r\n" && ticks > 20, "{reply} after {ticks} ticks");
}

#[test]
fn a_tenant_whose_batches_are_stuck_leaves_the_others_requests_to_start() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tenant = |name| format!("[tenants.{name}]\nmemory = 8\npassword = 'p'\n");
    std::fs::write(&file, tenant("a") + &tenant("b")).unwrap();
    let (mut rig, reader) = sleeping(&["-t", "2", "--tenants", file.path().to_str().unwrap()]);
    let (shared, gets) = (rig.shared.clone(), format!("mg {}\r\n", key_on(1, 2)).repeat(256));
    tick(&mut rig, 0, reader, b"set x 0 0 3\r\nb p\r\n");
    let _held = shared.hub.claim(1);
    for _ in 0..30 {
        let id = rig.connect(0).unwrap();
        tick(&mut rig, 0, id, format!("set x 0 0 3\r\na p\r\n{gets}").as_bytes());
    }
    rig.step(0, |_, _| {});
    assert!(Rig::is_at_flight_limit(&rig.workers[0]));
    assert_eq!(
        tick(&mut rig, 0, reader, format!("mg {}\r\n", key_on(0, 2)).as_bytes()).1,
        "EN\r\n"
    );
}

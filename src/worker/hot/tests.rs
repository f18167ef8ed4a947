use crate::config::Config;
use crate::protocol::shard_of;
use crate::stats::Counter;
use crate::worker::{ConnectionId, Rig};

const CORES: usize = 4;

fn rig() -> Rig {
    Rig::new(Config::from_args(["-t", "4", "-m", "4"]).unwrap()).unwrap()
}

fn key_on(shard: usize, name: &str) -> String {
    (0..)
        .map(|n| format!("{name}{n}"))
        .find(|key| shard_of(key.as_bytes(), CORES) == shard)
        .unwrap()
}

fn ask(rig: &mut Rig, (core, id): (usize, ConnectionId), command: &str) -> String {
    let mut reply = Vec::new();
    rig.exchange(core, id, command.as_bytes(), &mut reply);
    String::from_utf8(reply).unwrap()
}

fn copy_hits(rig: &Rig) -> u64 {
    rig.workers.iter().map(|worker| worker.store.tally.get(Counter::HotCopyHits)).sum()
}

#[test]
fn every_kind_of_change_is_seen_by_the_next_read() {
    let key = key_on(1, "k");
    let changes = [
        ("set K 0 0 1\r\n2\r\n", 0, "VA 1\r\n2\r\n"),
        ("append K 0 0 1\r\n2\r\n", 0, "VA 2\r\n12\r\n"),
        ("incr K 4\r\n", 0, "VA 1\r\n5\r\n"),
        ("delete K\r\n", 0, "EN\r\n"),
        ("md K I\r\n", 0, "VA 1 X W\r\n1\r\n"),
        ("mg K R1000\r\n", 0, "VA 1 Z\r\n1\r\n"),
        ("touch K -1\r\n", 0, "EN\r\n"),
        ("set K 0 0 2000000\r\n", 0, "EN\r\n"),
        ("flush_all\r\n", 0, "EN\r\n"),
        ("flush_all 5\r\n", 5, "EN\r\n"),
        ("mn\r\n", 100, "EN\r\n"),
    ];
    for (writer_core, (change, secs, expected)) in
        (0..CORES).flat_map(|core| changes.map(|it| (core, it)))
    {
        let mut rig = rig();
        let (reader, writer) =
            ((0, rig.connect(0).unwrap()), (writer_core, rig.connect(writer_core).unwrap()));
        let read = format!("mg {key} v\r\n");
        ask(&mut rig, writer, &format!("set {key} 0 100 1\r\n1\r\n"));
        (0..400).for_each(|_| assert_eq!(ask(&mut rig, reader, &read), "VA 1\r\n1\r\n"));
        assert!(copy_hits(&rig) > 100);
        ask(&mut rig, writer, &change.replace('K', &key));
        if secs > 0 {
            (0..100).for_each(|_| drop(ask(&mut rig, reader, &read)));
        }
        rig.clock.secs += secs;
        assert_eq!(ask(&mut rig, reader, &read), expected, "{change}");
    }
}

#[test]
fn a_copied_item_is_not_evicted_and_its_pin_comes_back() {
    let (mut rig, key) = (rig(), key_on(1, "k"));
    let (reader, writer) = ((0, rig.connect(0).unwrap()), (1, rig.connect(1).unwrap()));
    ask(&mut rig, writer, &format!("set {key} 0 0 1\r\n1\r\n"));
    (0..400).for_each(|_| drop(ask(&mut rig, reader, &format!("get {key}\r\n"))));
    (0..20_000).for_each(|n| {
        drop(ask(&mut rig, writer, &format!("ms f{} 500\r\n{:500}\r\n", n % 9000, "")))
    });
    assert_eq!(ask(&mut rig, writer, &format!("mg {key}\r\n")), "HD\r\n");
    assert!(rig.workers[0].shared.pool.pinned_bytes() > 0);
    rig.clock.secs += 10;
    ask(&mut rig, reader, "mn\r\n");
    assert_eq!(
        (rig.workers[0].shared.pool.pinned_bytes(), rig.workers[0].hot.is_in_use()),
        (0, false)
    );
}

/// A writer raises `data` and then `flag`, on other shards. Cores tick in a random order.
#[test]
fn whoever_sees_a_later_write_sees_the_hot_key_at_least_as_new() {
    let (data, flag) = (key_on(1, "data"), key_on(2, "flag"));
    for seed in 0..8 {
        let (mut rig, mut rng) = (rig(), fastrand::Rng::with_seed(seed));
        let home = rng.usize(..CORES);
        let readers: Vec<_> = (0..CORES).map(|core| rig.connect(core).unwrap()).collect();
        let writer = rig.connect(home).unwrap();
        let write = |n: u32| format!("ms {data} 8 q\r\n{n:08}\r\nms {flag} 8 q\r\n{n:08}\r\n");
        ask(&mut rig, (home, writer), &write(0));
        let (mut written, mut newest_seen) = (0, 0);
        // For each reader: the least that it may be told, and its reply so far.
        let mut asking: Vec<Option<(u32, Vec<u8>)>> = vec![None; CORES];
        for _ in 0..100_000 {
            let core = rng.usize(..CORES);
            if rng.u32(..300) == 0 {
                written += 1;
                rig.workers[home].receive(writer, write(written).as_bytes());
            }
            rig.clock.secs += u32::from(rng.u32(..2000) == 0);
            if asking[core].is_none() && rng.bool() {
                let first = if rng.u32(..3) == 0 { &flag } else { &data };
                asking[core] = Some((newest_seen, Vec::new()));
                rig.workers[core]
                    .receive(readers[core], format!("get {first} {data}\r\n").as_bytes());
                continue;
            }
            rig.step(core, |_, piece| asking[core].as_mut().unwrap().1.extend(piece));
            if let Some((least, reply)) =
                asking[core].take_if(|(_, reply)| reply.ends_with(b"END\r\n"))
            {
                let reply = String::from_utf8(reply).unwrap();
                let numbers: Vec<u32> =
                    reply.lines().filter_map(|line| line.parse().ok()).collect();
                assert!(numbers[1] >= numbers[0].max(least), "seed {seed}: {reply} after {least}");
                newest_seen = newest_seen.max(numbers[1]);
            }
        }
        assert!(copy_hits(&rig) > 1000);
    }
}

#[test]
fn fetching_a_copy_is_no_hit_on_the_item_that_replaced_it() {
    let (mut rig, key) = (rig(), key_on(1, "k"));
    let client = (0, rig.connect(0).unwrap());
    let reads = format!("mg {key}\r\n").repeat(32);
    let pipeline = format!("{reads}ms {key} 1\r\n1\r\n");
    for _ in 0..100 {
        ask(&mut rig, client, &pipeline);
        assert_eq!(ask(&mut rig, client, &format!("mg {key} h\r\n")), "HD h0\r\n");
    }
}

#[test]
fn unobserved_reads_of_a_hot_key_leave_no_trace() {
    let (mut rig, key) = (rig(), key_on(1, "k"));
    let client = (0, rig.connect(0).unwrap());
    ask(&mut rig, client, &format!("ms {key} 1\r\n1\r\n"));
    for _ in 0..400 {
        assert_eq!(ask(&mut rig, client, &format!("mg {key} u h\r\n")), "HD h0\r\n");
    }
}

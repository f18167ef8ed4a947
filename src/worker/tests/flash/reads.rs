//! Commands on items whose values are on flash, and what happens while a read is under way.

use super::lab::{Lab, hit, is_read, value_of};
use crate::flash::Purpose;
use crate::stats::flash::FlashCount::*;
use crate::worker::Rig;
use crate::worker::tests::conversations::random_commands;

/// Every value moves down at once, and stays there.
const EAGER: &str = "-o ext_item_age=0,ext_recache_rate=0";

/// With `k` on the disk.
fn lab_with_item(flags: &str) -> (Lab, Vec<u8>) {
    let (mut lab, value) = (Lab::new(&format!("{EAGER} {flags}")), value_of("k", 3000));
    lab.set("k", &value);
    lab.pass_secs(3);
    assert!(lab.count(DeviceBytesWritten) > 0);
    (lab, value)
}

#[test]
fn every_command_gives_the_same_reply_as_without_flash() {
    for seed in 0..20 {
        let flags = format!("-t {} -I 100k", 1 + seed % 3);
        let flash = format!(
            "-o ext_path=f:1g,ext_item_age=0,ext_item_size=0,ext_recache_rate={}",
            seed % 2
        );
        let mut labs = [Lab::new(&flags), Lab::new(&format!("{flags} {flash}"))];
        for (round, piece) in
            random_commands(&mut fastrand::Rng::with_seed(seed)).chunks(500).enumerate()
        {
            labs.iter_mut().for_each(|lab| lab.pass_secs(u32::from(round % 50 < 2)));
            assert!(labs[0].ask(piece) == labs[1].ask(piece), "seed {seed}, piece {round}");
        }
        assert!(labs[1].count(Gets) > 0);
    }
}

#[test]
fn only_a_value_needs_the_disk() {
    let (mut lab, value) = lab_with_item("-t 2 -o ext_path=f:64m");
    lab.set("number", format!("41{:998}", "").as_bytes());
    lab.pass_secs(3);
    lab.holds = is_read;
    for (command, reply) in [
        ("get absent\r\ntouch k 0\r\nmg k s\r\n", "END\r\nTOUCHED\r\nHD s3000\r\n"),
        ("add k 0 0 1\r\nx\r\nms k 1 C1\r\nx\r\n", "NOT_STORED\r\nEX\r\n"),
        ("incr k 1\r\n", "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"),
        ("incr number 1\r\ndelete number\r\n", "42\r\nDELETED\r\n"),
        ("touch k 2000000000\r\nmd k I\r\n", "TOUCHED\r\nHD\r\n"),
    ] {
        assert_eq!(String::from_utf8(lab.ask(command)).unwrap(), reply);
    }
    assert!(lab.held.is_empty());
    assert_eq!(lab.ask("ms k 1 MA\r\n>\r\nms k 3 MP s\r\n12 \r\n"), b"HD\r\nHD s3004\r\n");
    let reader = lab.begin("get k\r\n");
    assert_eq!(lab.ask("incr k 1\r\n"), b"13\r\n");
    lab.release_disk();
    assert!(lab.take(reader) == hit("k", &[b"12 ", &value[..], b">"].concat()));
}

#[test]
fn an_item_that_is_appended_to_is_joined_without_a_read_of_a_client() {
    let (mut lab, value) = lab_with_item("-t 1 -o ext_path=f:64m");
    let back = value_of("back", 90_000);
    lab.ask([b"ms k 90000 MA\r\n", &back[..], b"\r\n"].concat());
    assert_eq!((lab.count(Recaches), lab.count(ObjectsWritten)), (1, 2));
    assert!(lab.ask("get k\r\n") == hit("k", &[value, back].concat()));
}

#[test]
fn a_read_under_way_keeps_its_place_in_the_order_and_holds_up_no_other_client() {
    for (change, after) in [
        ("ms k 1 q\r\nx", hit("k", b"x")),
        ("md k q", b"END\r\n".into()),
        ("flush_all noreply", b"END\r\n".into()),
    ] {
        let (mut lab, value) = lab_with_item("-t 2 -o ext_path=f:64m,ext_recache_rate=1");
        lab.ask("get k\r\n");
        lab.holds = is_read;
        let reader = lab.begin(format!("mn\r\nget k\r\n{change}\r\nget k\r\nstats sizes\r\n"));
        assert!(lab.ask("get k\r\n") == after);
        lab.release_disk();
        let expected =
            [b"MN\r\n", &*hit("k", &value), &after, b"STAT sizes_status disabled\r\nEND\r\n"];
        assert!(lab.take(reader) == expected.concat());
        assert!(lab.ask("get k\r\n") == after, "the old value came up again after {change}");
    }
}

#[test]
fn a_crowd_that_waits_for_the_disk_leaves_the_core_to_others() {
    let (mut lab, value) = lab_with_item("-t 1 -o ext_path=f:64m");
    lab.set("small", b"x");
    lab.holds = is_read;
    let crowd: Vec<_> = (0..300).map(|_| lab.begin("get k\r\n".repeat(50))).collect();
    assert!((100..=256).contains(&lab.held.len()), "{}", lab.held.len());
    assert_eq!(lab.ask("get small\r\n"), hit("small", b"x"));
    lab.release_disk();
    lab.pass_secs(1);
    assert!(crowd.into_iter().all(|id| lab.take(id) == hit("k", &value).repeat(50)));
}

#[test]
fn a_segment_that_is_used_again_during_a_read_gives_a_miss() {
    let (mut lab, _) = lab_with_item("-t 1 -o ext_path=f:1m");
    lab.holds = is_read;
    let reader = lab.begin("get k\r\n");
    // The same key, with the same length, comes to lie at the same offset.
    (0..2000).for_each(|round| lab.set("k", &value_of(&format!("round{round}"), 3000)));
    assert!(lab.count(PageAllocs) > 40);
    lab.release_disk();
    assert_eq!(lab.take(reader), b"END\r\n");
    assert!(lab.ask("get k\r\n") == hit("k", &value_of("round1999", 3000)));
    assert_eq!(lab.count(BadChecksums), 0);
}

#[test]
fn a_late_read_follows_its_value_through_compaction_and_up_into_memory() {
    for is_raised in [false, true] {
        let (mut lab, value) = lab_with_item("-t 2 -I 64k -o ext_path=f:4m,ext_recache_rate=1");
        lab.holds = |it| matches!(it.purpose, Purpose::Fetch(_));
        let reader = lab.begin("get k\r\nmn\r\n");
        let late = std::mem::take(&mut lab.held);
        lab.holds = |_| false;
        if is_raised {
            lab.ask("extstore item_age 1000\r\nget k\r\nget k\r\nget k\r\n");
            assert_eq!(lab.count(Recaches), 1);
            lab.ask("extstore item_size 4000\r\nextstore item_age 0\r\n");
        }
        let mut rng = fastrand::Rng::with_seed(1);
        lab.fill("other", (0..6000).map(|_| rng.usize(..400)), 5000);
        assert!(lab.count(CompactRescues) > 0 && lab.count(DroppedFull) == 0);
        lab.held = late;
        lab.release_disk();
        assert!(lab.take(reader) == [hit("k", &value), b"MN\r\n".into()].concat());
        assert!(lab.ask("get k\r\n") == hit("k", &value));
        assert_eq!([Misses, BadChecksums, DroppedErrors].map(|it| lab.count(it)), [0; 3]);
    }
}

#[test]
fn the_next_client_gets_nothing_of_one_that_closed_during_its_read() {
    let (mut lab, value) = lab_with_item("-t 1 -o ext_path=f:64m");
    lab.set("other", &value_of("other", 3000));
    lab.pass_secs(3);
    lab.holds = is_read;
    let gone = lab.begin("get other\r\n");
    lab.rig.workers[0].clients.cut_off(gone);
    assert!(lab.rig.workers[0].clients.is_finished(gone));
    lab.rig.workers[0].clients.close(gone);
    assert_eq!(lab.begin("get k\r\n"), gone);
    lab.release_disk();
    assert!(lab.take(gone) == hit("k", &value));
    assert_eq!(lab.count(GetsAborted), 1);
    assert!(lab.ask("get other\r\n") == hit("other", &value_of("other", 3000)));
}

#[test]
fn damage_an_error_or_a_dead_disk_gives_a_miss_that_stays() {
    let faults: [fn(&mut Lab); 3] =
        [|lab| lab.files[0][5000] ^= 1, |lab| lab.fails = is_read, |lab| lab.holds = is_read];
    for (fault, counts) in faults.into_iter().zip([[1, 0], [0, 1], [0, 0]]) {
        let (mut lab, _) = lab_with_item("-t 1 -o ext_path=f:64m");
        fault(&mut lab);
        let reader = lab.begin("mg k v k O7\r\nmg k v q\r\nmn\r\n");
        lab.pass_secs(6);
        assert_eq!(lab.take(reader), b"EN kk O7\r\nMN\r\n");
        assert_eq!(lab.ask("mg k\r\n"), b"EN\r\n");
        assert_eq!([BadChecksums, IoErrors].map(|it| lab.count(it).min(1)), counts);
        lab.release_disk();
        Rig::with_stores(&lab.rig.shared, 0, |stores| stores[0].check());
    }
}

#[test]
fn a_value_moves_up_only_if_it_is_read_again_soon() {
    let mut lab = Lab::new("-t 1 -m 4 -o ext_path=f:64m");
    lab.fill("k", 0..10_000, 2000);
    assert_eq!(lab.hits("k", (0..5000).chain(0..5000), 2000), 10_000);
    assert_eq!(lab.count(Recaches), 0);
    lab.hits("k", (0..20).cycle().take(1000), 2000);
    assert!(lab.count(Recaches) == 20 && lab.count(Gets) <= 10_040);
}

#[test]
fn prefetch_saves_reads_in_order_and_rests_where_it_does_not_pay() {
    let mut lab = Lab::new("-t 2 -m 4 -o ext_path=f:256m");
    lab.fill("k", 0..24_000, 1000);
    lab.pass_secs(3);
    assert_eq!(lab.hits("k", 0..10_000, 1000), 10_000);
    assert!(lab.reads[0] < 1000, "{} reads", lab.reads[0]);

    let (mut rng, before) = (fastrand::Rng::with_seed(1), lab.count(Prefetches));
    for _ in 0..40 {
        lab.hits("k", (0..50).map(|_| rng.usize(..18_000)), 1000);
        // Short runs look like the start of a long one.
        lab.hits("k", (0..50).map(|_| rng.usize(..18_000)).flat_map(|it| it..it + 7), 1000);
        // In so small a cache, chance alone would use a stretch that stayed for good.
        lab.pass_secs(1);
    }
    let wasted = lab.count(Prefetches) - before;
    assert!(wasted < 100, "{wasted} prefetches");

    let before = lab.reads[0];
    lab.hits("k", 10_000..18_000, 1000);
    assert!(lab.reads[0] - before < 4000, "{} reads", lab.reads[0] - before);
}

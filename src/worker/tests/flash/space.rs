//! What flash keeps, and why it drops the rest.

use super::lab::{Lab, is_read, value_of};
use crate::stats::flash::FlashCount::{self, *};

const REASONS: [FlashCount; 5] =
    [DroppedFull, DroppedBusy, DroppedBudget, DroppedMemory, DroppedErrors];

const TWO_SPEEDS: &str =
    "-t 1 -m 2 -I 64k -o ext_path=fast:4m,ext_path=slow:64m:coldcompact,ext_recache_rate=0";

/// 19,200 items that are never read, and 4,800 that are read once.
fn write_for_a_day(lab: &mut Lab) {
    for round in 0..480 {
        lab.fill("cold", round * 40..(round + 1) * 40, 4000);
        lab.fill("read", round * 10..(round + 1) * 10, 4000);
        lab.hits("read", round * 10..(round + 1) * 10, 4000);
        lab.rig.clock.secs += 179;
        lab.pass_secs(1);
    }
}

/// Each item that is gone must have been counted, and for this reason.
#[track_caller]
fn check_dropped(lab: &mut Lab, reason: FlashCount, gone: usize) {
    assert!(gone > 0);
    assert_eq!(
        REASONS.map(|it| lab.count(it)),
        REASONS.map(|it| if it == reason { gone } else { 0 })
    );
}

#[test]
fn nothing_is_dropped_while_flash_has_room_whatever_the_sizes() {
    for policy in ["--eviction=adaptive", "--eviction=lru", "-M"] {
        let mut lab = Lab::new(&format!("-t 2 -m 8 {policy} -o ext_path=f:256m"));
        let shapes = || {
            (0..6000).map(|it| ("k".repeat(1 + it % 200), it, 500 << (it % 11).saturating_sub(3)))
        };
        shapes().for_each(|(prefix, number, bytes)| lab.fill(&prefix, number..number + 1, bytes));
        assert!(shapes().all(|(prefix, number, bytes)| lab.hits(
            &prefix,
            number..number + 1,
            bytes
        ) == 1));
        assert_eq!((lab.evictions(), REASONS.map(|it| lab.count(it))), (0, [0; 5]), "{policy}");
    }
}

#[test]
fn flash_holds_over_fifteen_times_the_items() {
    let held = ["", " -o ext_path=f:256m"].map(|flash| {
        let (mut lab, prefix) = (Lab::new(&format!("-t 1 -m 4{flash}")), "k".repeat(14));
        lab.fill(&prefix, 100_000..190_000, 1000);
        let held = lab.hits(&prefix, 100_000..190_000, 1000);
        if !flash.is_empty() {
            check_dropped(&mut lab, DroppedMemory, 90_000 - held);
        }
        held
    });
    assert!(held[1] >= 15 * held[0], "{held:?}");
}

#[test]
fn compaction_keeps_all_that_is_live_until_flash_is_full() {
    let (mut lab, mut rng) =
        (Lab::new("-t 2 -m 2 -I 64k -o ext_path=f:16m"), fastrand::Rng::with_seed(1));
    lab.fill("k", (0..5000).chain((0..40_000).map(|_| rng.usize(..5000))), 2000);
    assert_eq!(lab.hits("k", 0..5000, 2000), 5000);
    let amplification = lab.count(DeviceBytesWritten) as f64 / lab.count(BytesMovedDown) as f64;
    assert!(lab.count(CompactRescues) > 1000 && amplification < 2.0, "{amplification}");
}

#[test]
fn full_flash_drops_the_oldest_and_keeps_what_is_read() {
    let mut lab = Lab::new("-t 2 -m 2 -I 64k -o ext_path=f:16m,ext_recache_rate=0");
    lab.fill("hot", 0..100, 4000);
    for round in 0..20 {
        lab.fill("k", round * 1000..(round + 1) * 1000, 4000);
        assert_eq!(lab.hits("hot", 0..100, 4000), 100);
    }
    assert_eq!([0..15_000, 17_000..20_000].map(|it| lab.hits("k", it, 4000)), [0, 3000]);
    let gone = 20_000 - lab.hits("k", 0..20_000, 4000);
    check_dropped(&mut lab, DroppedFull, gone);
}

#[test]
fn the_first_read_of_an_item_that_flash_has_dropped_is_a_miss_from_flash() {
    let mut lab = Lab::new("-t 2 -m 2 -I 64k -o ext_path=f:16m");
    lab.fill("k", 0..5000, 4000);
    assert_eq!((lab.hits("never", 0..100, 4000), lab.count(Misses)), (0, 0));
    for _ in 0..2 {
        assert_eq!((lab.hits("k", 0..100, 4000), lab.count(Misses)), (0, 100));
    }
}

#[test]
fn without_evictions_full_flash_refuses_writes_and_loses_nothing() {
    let mut lab = Lab::new("-t 1 -m 2 -I 64k -M -o ext_path=f:4m");
    let is_stored = |number: &usize| {
        let value = value_of(&format!("k{number}"), 4000);
        lab.ask([format!("ms k{number} 4000\r\n").as_bytes(), &value, b"\r\n"].concat())
            == b"HD\r\n"
    };
    let stored = (0..3000).take_while(is_stored).count();
    assert!((1200..1600).contains(&stored), "{stored}");
    assert_eq!(lab.hits("k", 0..stored, 4000), stored);
}

#[test]
fn while_flash_refuses_values_the_hot_ones_outlast_cold_small_items() {
    let mut lab = Lab::new("-t 1 -m 8 -o ext_path=f:64m --flash-write-budget 1m");
    lab.fill("hot", 0..500, 4000);
    for round in 0..30 {
        assert_eq!(lab.hits("hot", 0..500, 4000), 500);
        lab.fill("cold", round * 2000..(round + 1) * 2000, 300);
    }
    assert!(lab.evictions() > 30_000);
}

#[test]
fn values_that_cannot_move_down_do_not_stand_in_the_way_of_others() {
    let mut lab = Lab::new("-t 1 -m 4 -I 64k -M -o ext_path=f:64m,ext_item_size=128");
    (0..3000).for_each(|number| lab.set(&format!("digits{number}"), &[b'0'; 200]));
    lab.fill("k", 0..4000, 4000);
}

#[test]
fn a_cleaner_gets_through_the_largest_records_with_any_budget() {
    let mut lab =
        Lab::new("-t 1 -m 32 -I 8m --buffer-budget 50m -o ext_path=f:128m,ext_item_age=0");
    lab.fill("k", 0..40, 6_200_000);
    assert!(lab.count(PageEvictions) > 15 && lab.hits("k", 35..40, 6_200_000) == 5);
}

#[test]
fn what_is_read_most_stays_on_the_fast_path() {
    let mut lab = Lab::new(TWO_SPEEDS);
    lab.fill("hot", 0..100, 4000);
    for round in 0..20 {
        lab.fill("k", round * 500..(round + 1) * 500, 4000);
        lab.hits("hot", (0..100).rev(), 4000);
    }
    lab.reads = [0; 2];
    assert_eq!((lab.hits("hot", (0..100).rev(), 4000), lab.reads), (100, [100, 0]));
    assert_eq!((lab.hits("k", (0..8000).rev(), 4000), lab.reads), (8000, [100, 8000]));
}

#[test]
fn of_values_that_are_read_equally_often_the_small_ones_stay_on_the_fast_path() {
    let mut lab = Lab::new(TWO_SPEEDS);
    lab.fill("small", 0..20, 1000);
    lab.fill("large", 0..20, 60_000);
    let read = |lab: &mut Lab, (prefix, bytes)| {
        lab.reads = [0; 2];
        assert_eq!(lab.hits(prefix, (0..20).rev(), bytes), 20);
        lab.reads
    };
    let kinds = [("small", 1000), ("large", 60_000)];
    for round in 0..20 {
        lab.fill("k", round * 500..(round + 1) * 500, 4000);
        kinds.into_iter().for_each(|kind| _ = read(&mut lab, kind));
    }
    assert_eq!(kinds.map(|kind| read(&mut lab, kind)), [[20, 0], [0, 20]]);
}

#[test]
fn what_is_read_on_the_slow_path_returns_to_the_fast_one() {
    let mut lab = Lab::new(&TWO_SPEEDS.replace("64m", "16m"));
    lab.fill("hot", 0..100, 4000);
    lab.fill("k", 0..2500, 4000);
    let mut reads = Vec::new();
    for round in 5..20 {
        lab.reads = [0; 2];
        assert_eq!(lab.hits("hot", (0..100).rev(), 4000), 100);
        reads.push(lab.reads);
        lab.fill("k", round * 500..(round + 1) * 500, 4000);
    }
    assert_eq!([reads[0], reads[14]], [[0, 100], [100, 0]]);
}

#[test]
fn what_the_write_budget_has_let_in_is_not_refused_on_its_way_to_the_slow_path() {
    let mut lab = Lab::new(&format!("{TWO_SPEEDS} --flash-write-budget 48m"));
    write_for_a_day(&mut lab);
    let read = lab.hits("read", 0..4800, 4000);
    assert!(read > 4700, "{read}");
}

#[test]
fn a_write_budget_is_shared_by_the_shards_and_prefers_what_is_read_more() {
    let mut lab = Lab::new("-t 2 -m 2 -I 64k -o ext_path=f:1g --flash-write-budget 24m");
    for round in 0..480 {
        let numbers = || round * 10..(round + 1) * 10;
        for (prefix, reads) in [("once", 1), ("thrice", 3)] {
            lab.fill(prefix, numbers(), 4000);
            (0..reads).for_each(|_| _ = lab.hits(prefix, numbers(), 4000));
        }
        lab.rig.clock.secs += 179;
        lab.pass_secs(1);
    }
    let written_bytes = lab.count(DeviceBytesWritten);
    assert!((18 << 20..=24 << 20).contains(&written_bytes), "{written_bytes}");
    let [once, thrice] = ["once", "thrice"].map(|prefix| lab.hits(prefix, 0..4800, 4000));
    assert!(thrice > 4700 && once < 2000, "{thrice} and {once}");
}

#[test]
fn a_disk_that_cannot_keep_up_costs_items_but_no_memory() {
    let mut lab = Lab::new("-t 2 -m 4 -o ext_path=f:1g");
    lab.holds = |_| true;
    lab.fill("k", 0..8000, 4000);
    let held_bytes: usize = lab.held.iter().map(|(_, job)| job.transfer.bytes().len()).sum();
    assert!((4 << 20..12 << 20).contains(&held_bytes), "{held_bytes}");
    // Those that are still in buffers are read from there.
    let gone = 8000 - lab.hits("k", 0..8000, 4000);
    check_dropped(&mut lab, DroppedBusy, gone);
}

#[test]
fn steady_writes_outlast_a_stall_of_the_disk_that_is_longer_than_the_buffers() {
    let mut lab = Lab::new("-t 2 -m 64 -o ext_path=f:1g");
    for second in 0..4 {
        lab.fill("k", second * 7000..(second + 1) * 7000, 4000);
        lab.pass_secs(1);
    }
    lab.holds = |_| true;
    lab.fill("k", 28_000..34_000, 4000);
    lab.release_disk();
    assert_eq!(REASONS.map(|it| lab.count(it)), [0; 5]);
    // Once the writes have slowed down, all of memory holds values again.
    lab.pass_secs(30);
    let moved = lab.count(ObjectsWritten);
    lab.fill("k", 34_000..39_000, 4000);
    assert_eq!(lab.count(ObjectsWritten), moved);
}

#[test]
fn a_disk_that_fails_its_writes_leaves_a_cache_in_memory() {
    let mut lab = Lab::new("-t 1 -m 4 -o ext_path=f:1g");
    lab.fails = |it| !is_read(it);
    lab.fill("k", 0..4000, 4000);
    assert_eq!(lab.hits("k", 3200..4000, 4000), 800);
    let gone = 4000 - lab.hits("k", 0..4000, 4000);
    check_dropped(&mut lab, DroppedErrors, gone);
    lab.fails = |_| false;
    lab.pass_secs(3);
    lab.fill("later", 0..4000, 4000);
    assert_eq!(lab.hits("later", 0..4000, 4000), 4000);
}

#[test]
fn a_write_budget_holds_for_a_day_and_goes_to_what_is_read() {
    let mut lab = Lab::new("-t 1 -m 2 -I 64k -o ext_path=f:1g --flash-write-budget 24m");
    write_for_a_day(&mut lab);
    let written_bytes = lab.count(DeviceBytesWritten);
    assert!((20 << 20..=24 << 20).contains(&written_bytes), "{written_bytes}");
    let [read, cold] =
        [("read", 4800), ("cold", 19_200)].map(|(prefix, count)| lab.hits(prefix, 0..count, 4000));
    assert!(read > 4700 && cold < 2000, "{read} and {cold}");
    check_dropped(&mut lab, DroppedBudget, 24_000 - read - cold);
}

#[test]
fn size_age_and_low_ttl_are_honoured_and_can_be_changed() {
    let mut lab =
        Lab::new("-t 1 -o ext_path=f:64m,ext_item_size=2000,ext_item_age=20,ext_low_ttl=100");
    lab.fill("small", 0..10, 1000);
    lab.fill("large", 0..10, 3000);
    lab.ask(format!("ms brief 3000 T60\r\n{}\r\n", "v".repeat(3000)));
    lab.pass_secs(20);
    lab.hits("large", 0..5, 3000);
    assert_eq!(lab.count(ObjectsWritten), 0);
    lab.pass_secs(4);
    assert_eq!([ObjectsWritten, PageAllocs].map(|it| lab.count(it)), [6, 2]);
    assert_eq!(lab.ask("extstore item_size 900\r\nextstore item_age 0\r\n"), b"OK\r\nOK\r\n");
    assert_eq!(lab.count(ObjectsWritten), 21);
}

#[test]
fn idle_items_move_down_as_fast_as_the_disk_takes_them() {
    let mut lab = Lab::new("-t 1 -m 64 -o ext_path=f:64m,ext_item_age=2");
    lab.fill("k", 0..1000, 20_000);
    lab.holds = |_| true;
    lab.pass_secs(5);
    assert!((1..500).contains(&lab.count(ObjectsWritten)));
    lab.release_disk();
    assert_eq!(lab.count(ObjectsWritten), 1000);
}

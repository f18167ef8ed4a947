mod site;

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use site::{Site, wait_until};

use super::*;

/// Each call stands for another process.
fn open(site: &Site) -> Users {
    Users::open(site.database(), site.builder()).unwrap()
}

fn cached(site: &Site, id: u32) -> Option<Row> {
    site.cache().get(key(id)).unwrap()
}

#[test]
fn the_example_runs() {
    main().unwrap();
}

#[test]
fn a_write_is_in_the_database_and_the_cache() {
    let site = Site::new();
    let users = open(&site);
    assert_eq!(users.get(2).unwrap(), Row::default());
    for (version, name) in [(1, Some("a")), (2, None), (3, Some("b"))] {
        let row = Row { version, name: name.map(String::from) };
        for id in [1, 2] {
            assert_eq!(users.put(id, name).unwrap(), row);
            assert_eq!(open(&site).select(id).unwrap(), row);
            assert_eq!(cached(&site, id).unwrap(), row);
        }
    }
}

#[test]
fn a_failed_commit_leaves_the_cache_alone() {
    let site = Site::new();
    let users = open(&site);
    let row = users.put(1, Some("kept")).unwrap();
    let refuse = "CREATE TRIGGER refuse AFTER UPDATE ON users BEGIN SELECT RAISE(ABORT, 'no'); END";
    site.database().execute_batch(refuse).unwrap();
    users.put(1, Some("refused")).unwrap_err();
    assert_eq!(cached(&site, 1), Some(row));
}

#[test]
fn a_slow_writer_does_not_bury_a_newer_row() {
    let site = Site::new();
    let (slow, fast) = (open(&site), open(&site));
    for is_evicted in [false, true] {
        let old = slow.commit(1, Some("old")).unwrap();
        let new = fast.put(1, Some("new")).unwrap();
        if is_evicted {
            assert!(site.cache().delete(key(1)).unwrap());
        }
        slow.publish(1, &old);
        assert_eq!(cached(&site, 1), Some(new));
    }
}

#[test]
fn a_slow_reader_does_not_bury_a_newer_row() {
    let site = Site::new();
    let (reader, writer) = (open(&site), open(&site));
    let overtaken = || {
        let old = reader.select(1);
        writer.put(1, Some("new"))?;
        old
    };
    assert_eq!(
        reader.cache.get_or_compute(key(1), &Policy::new(TTL), overtaken).unwrap().version,
        0
    );
    assert_eq!(cached(&site, 1).unwrap().version, 1);
}

#[test]
fn writes_that_the_cache_missed_are_repaired() {
    // The second count overflows the list of suspects, which forgets the first rows.
    for rows in [3, repair::SUSPECTS_MAX as u32 + 1] {
        let mut site = Site::new();
        let (users, other) = (open(&site), open(&site));
        users.put(0, Some("old")).unwrap();
        let untouched = users.put(u32::MAX, Some("untouched")).unwrap();
        site.stop_cache();
        (0..rows).for_each(|id| drop(users.put(id, Some("new")).unwrap()));
        let new = users.select(0).unwrap();
        assert_eq!(users.get(0).unwrap(), new);

        site.start_cache();
        wait_until("the row is repaired", || {
            assert_eq!(users.get(0).unwrap(), new);
            !users.repairs.is_due(&key(0))
        });
        assert_eq!(other.get(0).unwrap(), new);
        // It also shows that the node came back with its items.
        assert_eq!(cached(&site, u32::MAX), (rows == 3).then_some(untouched));
    }
}

#[test]
fn no_read_is_older_than_a_finished_write() {
    const ROWS: u32 = 3;
    let site = Site::new();
    let (processes, evictor) = ([open(&site), open(&site)], site.cache());
    let finished = [const { AtomicI64::new(0) }; ROWS as usize];
    let work = |seed: u64| {
        let (users, mut random) = (&processes[seed as usize % 2], fastrand::Rng::with_seed(seed));
        for _ in 0..400 {
            let id = random.u32(..ROWS);
            let finished = &finished[id as usize];
            match random.u8(..4) {
                0 => _ = finished.fetch_max(users.put(id, Some("a")).unwrap().version, SeqCst),
                1 => _ = evictor.delete(key(id)).unwrap(),
                _ => {
                    let (least, row) = (finished.load(SeqCst), users.get(id).unwrap());
                    assert!(row.version >= least, "seed {seed}: {row:?} after version {least}");
                }
            }
        }
    };
    thread::scope(|scope| (0..6).for_each(|seed| _ = scope.spawn(move || work(seed))));
    for id in 0..ROWS {
        assert_eq!(processes[0].get(id).unwrap(), processes[0].select(id).unwrap());
    }
}

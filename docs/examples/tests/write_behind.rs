mod site;

use site::{PATIENCE, Site, wait_until};

use super::*;

/// Saves nothing before a batch is full.
const LAZY: Limits =
    Limits { rows: 100, batch_rows: 10, linger: Duration::from_secs(3600), patience: PATIENCE };
const EAGER: Limits = Limits { linger: Duration::ZERO, ..LAZY };

fn open(site: &Site, limits: Limits) -> Scores {
    Scores::open(&site.database_path(), site.builder(), limits).unwrap()
}

fn saved(site: &Site) -> Rows {
    let database = site.database();
    let mut query = database.prepare("SELECT player, score FROM scores").unwrap();
    query.query_map([], |row| row.try_into()).unwrap().map(|row| row.unwrap()).collect()
}

/// Fails each transaction when it gets to this player.
fn break_database(site: &Site, player: u32) {
    let trigger = format!(
        "CREATE TRIGGER fault AFTER INSERT ON scores WHEN new.player = {player}
        BEGIN SELECT RAISE(ABORT, 'broken'); END"
    );
    site.database().execute_batch(&trigger).unwrap();
}

fn mend_database(site: &Site) {
    site.database().execute_batch("DROP TRIGGER fault").unwrap();
}

fn wait_until_saved(scores: &Scores) {
    wait_until("the queue is empty", || scores.shared.queue().unsaved.is_empty());
}

#[test]
fn the_example_runs() {
    main().unwrap();
}

#[test]
fn writes_are_coalesced_batched_and_drained_on_close() {
    let site = Site::new();
    let scores = open(&site, LAZY);
    (1..=50).for_each(|score| scores.put(0, score).unwrap());
    assert_eq!(site.cache().get(key(0)).unwrap(), Some(50));
    assert_eq!(saved(&site), Rows::new());

    (1..25).for_each(|player| scores.put(player, 50).unwrap());
    let shared = scores.shared.clone();
    scores.close().unwrap();
    assert_eq!(shared.queue().commits, 3);
    assert_eq!(saved(&site), (0..25).map(|player| (player, 50)).collect());
}

#[test]
fn a_lone_write_is_saved_after_the_linger_or_on_drop() {
    let site = Site::new();
    open(&site, LAZY).put(1, 10).unwrap();
    let scores = open(&site, LIMITS);
    scores.put(2, 20).unwrap();
    wait_until_saved(&scores);
    assert_eq!(saved(&site), [(1, 10), (2, 20)].into());
}

#[test]
fn a_failed_commit_is_retried_with_the_latest_scores() {
    let site = Site::new();
    let scores = open(&site, Limits { batch_rows: 2, ..LAZY });
    break_database(&site, 2);
    scores.put(1, 10).unwrap();
    scores.put(2, 20).unwrap();
    wait_until("two commits fail", || scores.shared.queue().failed_commits >= 2);
    assert_eq!(saved(&site), Rows::new());
    scores.put(1, 11).unwrap();
    mend_database(&site);
    scores.close().unwrap();
    assert_eq!(saved(&site), [(1, 11), (2, 20)].into());
}

#[test]
fn a_row_written_during_its_commit_takes_another_turn() {
    let site = Site::new();
    let scores = open(&site, LAZY);
    // Stands in for the saver, whose batch never fills.
    scores.put(1, 10).unwrap();
    scores.put(2, 20).unwrap();
    let batch = [(1, 10), (2, 20)];
    scores.put(1, 11).unwrap();
    commit(&mut site.database(), &batch).unwrap();
    scores.shared.retire(&batch);
    let unsaved = scores.shared.queue().unsaved.clone();
    assert_eq!(unsaved, [(1, 11)].into());
    scores.close().unwrap();
    assert_eq!(saved(&site), [(1, 11), (2, 20)].into());
}

#[test]
fn a_full_queue_refuses_new_rows_and_close_hands_back_the_unsaved() {
    let site = Site::new();
    let patience = Duration::from_millis(20);
    let scores = open(&site, Limits { rows: 2, batch_rows: 2, patience, ..LAZY });
    break_database(&site, 1);
    scores.put(1, 10).unwrap();
    scores.put(2, 20).unwrap();
    assert!(scores.put(3, 30).unwrap_err().to_string().contains("full"));
    assert_eq!(scores.get(3).unwrap(), None);
    scores.put(2, 21).unwrap();
    assert_eq!(scores.close(), Err([(1, 10), (2, 21)].into()));
}

#[test]
fn a_writer_waits_for_room() {
    let site = Site::new();
    let scores = open(&site, Limits { rows: 1, batch_rows: 1, ..LAZY });
    break_database(&site, 1);
    scores.put(1, 10).unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| scores.put(2, 20).unwrap());
        wait_until("two commits fail", || scores.shared.queue().failed_commits >= 2);
        assert!(!waiting.is_finished());
        mend_database(&site);
    });
    scores.close().unwrap();
    assert_eq!(saved(&site), [(1, 10), (2, 20)].into());
}

#[test]
fn a_queued_score_outlives_eviction_and_the_cache() {
    let mut site = Site::new();
    let scores = open(&site, LAZY);
    scores.put(1, 10).unwrap();
    assert!(site.cache().delete(key(1)).unwrap());
    assert_eq!(scores.get(1).unwrap(), Some(10));
    site.stop_cache();
    assert_eq!(scores.get(1).unwrap(), Some(10));
    scores.put(2, 20).unwrap();
    assert_eq!(scores.get(2).unwrap(), Some(20));
    scores.close().unwrap();
    assert_eq!(saved(&site), [(1, 10), (2, 20)].into());
}

#[test]
fn a_cache_that_returns_with_an_old_score_is_repaired() {
    let mut site = Site::new();
    let scores = open(&site, EAGER);
    scores.put(1, 10).unwrap();
    wait_until_saved(&scores);
    site.stop_cache();
    scores.put(1, 11).unwrap();
    wait_until_saved(&scores);
    site.start_cache();
    wait_until("the row is repaired", || {
        assert_eq!(scores.get(1).unwrap(), Some(11));
        !scores.shared.repairs.is_due(&key(1))
    });
    assert_ne!(site.cache().get(key(1)).unwrap(), Some(10));
}

#[test]
fn the_commit_removes_what_another_process_cached_meanwhile() {
    let site = Site::new();
    let scores = open(&site, Limits { batch_rows: 2, ..LAZY });
    scores.put(1, 10).unwrap();
    site.cache().set(key(1), &None::<i64>, TTL).unwrap();
    assert_eq!(scores.get(1).unwrap(), Some(10));
    scores.put(2, 20).unwrap();
    wait_until_saved(&scores);
    assert_eq!(scores.get(1).unwrap(), Some(10));
}

#[test]
fn a_crash_loses_the_queue_and_the_next_start_clears_the_cache_of_it() {
    let site = Site::new();
    open(&site, LAZY).put(1, 10).unwrap();
    let crashed = open(&site, LAZY);
    crashed.put(1, 11).unwrap();
    std::mem::forget(crashed);
    assert_eq!(site.cache().get(key(1)).unwrap(), Some(11));
    assert_eq!(open(&site, LAZY).get(1).unwrap(), Some(10));
}

#[test]
fn concurrent_writers_lose_nothing_and_read_their_own_writes() {
    const THREADS: u32 = 4;
    const PLAYERS: u32 = 3 * THREADS;
    let site = Site::new();
    let (scores, evictor) = (open(&site, Limits { rows: 8, batch_rows: 4, ..EAGER }), site.cache());
    let work = |seed: u32| {
        let (mut random, mut written) = (fastrand::Rng::with_seed(seed.into()), Rows::new());
        for _ in 0..300 {
            let own = random.u32(..PLAYERS / THREADS) * THREADS + seed;
            match random.u8(..5) {
                0 => {
                    written.insert(own, random.i64(..));
                    scores.put(own, written[&own]).unwrap();
                }
                1 => _ = evictor.delete(key(random.u32(..PLAYERS))).unwrap(),
                2 => _ = scores.get(random.u32(..PLAYERS)).unwrap(),
                _ => assert_eq!(scores.get(own).unwrap(), written.get(&own).copied(), "{seed}"),
            }
        }
        written
    };
    let written: Rows = thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|seed| scope.spawn(move || work(seed))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    scores.close().unwrap();
    assert_eq!(saved(&site), written);
}

//! Write-behind over SQLite: a write goes to a queue and the cache, and to the database later.
//!
//! ```sh
//! cargo run --example write_behind
//! ```
//!
//! The queue is in this process, because a cache may forget. So:
//!
//! - One process writes the table. It always reads its own latest write. Others read it at the
//!   latest when it is committed and the cache has heard of that.
//! - **A crash loses every write that is still queued**, although `put` succeeded: up to
//!   `Limits::rows` rows, not always the latest ones. Until the next `open`, or for `TTL`, the cache
//!   may go on showing them to other processes.
//!
//! This holds for a fixed list of nodes, with one replica and no gutter.

#[path = "shared/repair.rs"]
mod repair;

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use corecache::client::{Builder, Client, Key, Policy, blocking};
use corecache::{Config, Server};
use repair::Repairs;
use rusqlite::{Connection, OptionalExtension};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
/// Scores by player.
type Rows = HashMap<u32, i64>;

const PREFIX: &str = "score:";
const TTL: Duration = Duration::from_secs(300);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
struct Limits {
    /// Rows that are queued or being committed.
    rows: usize,
    /// Rows in one transaction. No more than `rows`.
    batch_rows: usize,
    /// How long a batch waits to fill.
    linger: Duration,
    /// How long `put` waits for room, and `close` retries a database that fails.
    patience: Duration,
}

const LIMITS: Limits = Limits {
    rows: 10_000,
    batch_rows: 500,
    linger: Duration::from_millis(100),
    patience: Duration::from_secs(30),
};

struct Scores {
    shared: Arc<Shared>,
    saver: Option<JoinHandle<()>>,
}

struct Shared {
    limits: Limits,
    queue: Mutex<Queue>,
    queue_changed: Condvar,
    /// Apart from the saver's connection, so that reads go on while a commit waits.
    reader: Mutex<Connection>,
    cache: blocking::Client,
    repairs: Repairs,
}

#[derive(Default)]
struct Queue {
    /// A row leaves only once its latest score is committed.
    unsaved: Rows,
    /// The players in `unsaved`, in the order of their turns.
    turns: VecDeque<u32>,
    /// Those of them who were written again since the last batch was copied.
    rewritten: HashSet<u32>,
    closed_at: Option<Instant>,
    commits: u64,
    failed_commits: u64,
}

impl Scores {
    fn open(path: &Path, cache: Builder, limits: Limits) -> Result<Self> {
        let writer = Connection::open(path)?;
        writer.execute_batch(
            "PRAGMA journal_mode = WAL;
            CREATE TABLE IF NOT EXISTS scores (player INTEGER PRIMARY KEY, score INTEGER NOT NULL)",
        )?;
        let (cache, repairs) = Repairs::start(cache, PREFIX)?;
        // After a crash, the cache holds scores that the database never got.
        cache.flush_prefix(PREFIX)?;
        let (reader, queue, queue_changed) =
            (Connection::open(path)?.into(), Mutex::default(), Condvar::new());
        let shared = Arc::new(Shared { limits, queue, queue_changed, reader, cache, repairs });
        let for_saver = shared.clone();
        let saver = thread::spawn(move || for_saver.save_until_closed(writer));
        Ok(Self { shared, saver: Some(saver) })
    }

    fn get(&self, player: u32) -> Result<Option<i64>> {
        let shared = &self.shared;
        let is_unsaved = shared.queue().unsaved.contains_key(&player);
        if is_unsaved || shared.repairs.is_due(&key(player)) {
            return shared.latest(player);
        }
        shared.read_through(player)
    }

    /// Waits while the queue is full. After an error, nothing was written.
    fn put(&self, player: u32, score: i64) -> Result<()> {
        let shared = &self.shared;
        let Limits { rows, patience, .. } = shared.limits;
        let is_full = |it: &Queue| it.unsaved.len() >= rows && !it.unsaved.contains_key(&player);
        let mut queue = shared.wait_while(patience, is_full);
        if is_full(&queue) {
            return Err(format!("the queue has been full for {patience:?}").into());
        }
        match queue.unsaved.insert(player, score) {
            None => queue.turns.push_back(player),
            Some(_) => _ = queue.rewritten.insert(player),
        }
        drop(queue);
        shared.queue_changed.notify_all();
        // A plain `set` could land after a newer one. A fill under a lease cannot.
        if shared.cache.delete(key(player)).is_ok() {
            // The write stands even if this fails, which only costs a miss.
            let _ = shared.read_through(player);
        }
        Ok(())
    }

    /// Saves the queue. If the database keeps failing, the error has the rows that it lacks.
    fn close(mut self) -> std::result::Result<(), Rows> {
        let unsaved = self.drain();
        if unsaved.is_empty() { Ok(()) } else { Err(unsaved) }
    }

    fn drain(&mut self) -> Rows {
        self.shared.queue().closed_at = Some(Instant::now());
        self.shared.queue_changed.notify_all();
        if let Some(saver) = self.saver.take() {
            // Had it panicked, its rows would still be in the queue.
            let _ = saver.join();
        }
        std::mem::take(&mut self.shared.queue().unsaved)
    }
}

impl Drop for Scores {
    fn drop(&mut self) {
        if let lost @ 1.. = self.drain().len() {
            eprintln!("{lost} scores were not saved");
        }
    }
}

impl Shared {
    fn read_through(&self, player: u32) -> Result<Option<i64>> {
        self.cache.get_or_compute(key(player), &Policy::new(TTL), || self.latest(player))
    }

    fn latest(&self, player: u32) -> Result<Option<i64>> {
        if let Some(&score) = self.queue().unsaved.get(&player) {
            return Ok(Some(score));
        }
        let query = "SELECT score FROM scores WHERE player = ?1";
        Ok(self.reader.lock().unwrap().query_one(query, [player], |row| row.get(0)).optional()?)
    }

    fn save_until_closed(&self, mut database: Connection) {
        let is_overdue = |closed_at: Instant| closed_at.elapsed() >= self.limits.patience;
        while let Some(batch) = self.next_batch() {
            if let Err(error) = commit(&mut database, &batch) {
                eprintln!("cannot save {} scores yet: {error}", batch.len());
                self.queue().failed_commits += 1;
                if self.queue().closed_at.is_some_and(is_overdue) {
                    return;
                }
                thread::sleep(RETRY_PAUSE);
            } else {
                self.correct_cache(&batch);
                self.retire(&batch);
            }
        }
    }

    /// A copy of the rows whose turn it is. `None` once the queue is closed and empty.
    fn next_batch(&self) -> Option<Vec<(u32, i64)>> {
        let Limits { batch_rows, linger, .. } = self.limits;
        let is_idle = |it: &mut Queue| it.turns.is_empty() && it.closed_at.is_none();
        drop(self.queue_changed.wait_while(self.queue(), is_idle));
        let mut queue =
            self.wait_while(linger, |it| it.turns.len() < batch_rows && it.closed_at.is_none());
        queue.rewritten.clear();
        let rows = queue.turns.iter().take(batch_rows).map(|it| (*it, queue.unsaved[it]));
        (!queue.turns.is_empty()).then(|| rows.collect())
    }

    /// Before the commit, another process may have filled the cache from the database.
    fn correct_cache(&self, batch: &[(u32, i64)]) {
        let cached = self.cache.get_many::<i64>(batch.iter().map(|&(player, _)| key(player)));
        for (&(player, score), cached) in batch.iter().zip(cached) {
            if !cached.is_ok_and(|cached| cached == Some(score)) {
                // If this fails, `Repairs` hears of it.
                let _ = self.cache.delete(key(player));
            }
        }
    }

    /// A row that was written again during its commit takes another turn.
    fn retire(&self, batch: &[(u32, i64)]) {
        let mut queue = self.queue();
        queue.commits += 1;
        queue.turns.drain(..batch.len());
        for (player, _) in batch {
            if queue.rewritten.contains(player) {
                queue.turns.push_back(*player);
            } else {
                queue.unsaved.remove(player);
            }
        }
        self.queue_changed.notify_all();
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap()
    }

    fn wait_while(&self, limit: Duration, holds: impl Fn(&Queue) -> bool) -> MutexGuard<'_, Queue> {
        self.queue_changed.wait_timeout_while(self.queue(), limit, |it| holds(it)).unwrap().0
    }
}

fn commit(database: &mut Connection, batch: &[(u32, i64)]) -> rusqlite::Result<()> {
    let transaction = database.transaction()?;
    for &row in batch {
        transaction.execute("INSERT OR REPLACE INTO scores VALUES (?1, ?2)", row)?;
    }
    transaction.commit()
}

fn key(player: u32) -> Key {
    Key::new(format!("{PREFIX}{player}"))
}

fn main() -> Result<()> {
    let server = Server::start(Config::from_args(["-l", "127.0.0.1:0", "-t", "1"])?)?;
    let cache = Client::builder(server.local_addr()).timeout(Duration::from_secs(10));
    let directory = tempfile::tempdir()?;
    let scores = Scores::open(&directory.path().join("scores.db"), cache, LIMITS)?;

    for score in 1..=100 {
        (0..5).try_for_each(|player| scores.put(player, score))?;
    }
    println!("player 3 has {:?}", scores.get(3)?);
    let shared = scores.shared.clone();
    scores.close().map_err(|unsaved| format!("not saved: {unsaved:?}"))?;
    let Queue { commits, failed_commits, .. } = *shared.queue();
    println!("writes: 500, transactions: {commits}, failed ones: {failed_commits}");
    Ok(())
}

#[cfg(test)]
#[path = "tests/write_behind.rs"]
mod tests;

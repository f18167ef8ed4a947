//! Write-through over SQLite: a write goes to the database, and then to the cache.
//!
//! ```sh
//! cargo run --example write_through
//! ```
//!
//! Once `put` has returned, no read in any process gets an older row. There are two exceptions:
//!
//! - If the cache missed the write, this process reads that row from the database until it has
//!   repaired the cache. Other processes can get the old row until then.
//! - If this process ends between the commit and the write or its repair, the old row stays for up
//!   to `TTL`.
//!
//! This holds for a fixed list of nodes, with one replica and no gutter.

#[path = "shared/repair.rs"]
mod repair;

use std::sync::Mutex;
use std::time::Duration;

use corecache::client::{Builder, Client, Key, Policy, blocking};
use corecache::{Config, Server};
use repair::Repairs;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const PREFIX: &str = "user:";
const TTL: Duration = Duration::from_secs(300);

/// A removed row stays, without a name, so that its version never starts over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Row {
    version: i64,
    name: Option<String>,
}

struct Users {
    database: Mutex<Connection>,
    cache: blocking::Client,
    repairs: Repairs,
}

impl Users {
    fn open(database: Connection, cache: Builder) -> Result<Self> {
        database.execute_batch(
            "CREATE TABLE IF NOT EXISTS users (id INTEGER PRIMARY KEY, version INTEGER, name TEXT)",
        )?;
        let (cache, repairs) = Repairs::start(cache, PREFIX)?;
        Ok(Self { database: database.into(), cache, repairs })
    }

    fn get(&self, id: u32) -> Result<Row> {
        if self.repairs.is_due(&key(id)) {
            return self.select(id);
        }
        self.cache.get_or_compute(key(id), &Policy::new(TTL), || self.select(id))
    }

    /// `None` removes the user. Returns the row as it was committed.
    fn put(&self, id: u32, name: Option<&str>) -> Result<Row> {
        let row = self.commit(id, name)?;
        self.publish(id, &row);
        Ok(row)
    }

    /// Writers get here in any order, so a plain `set` could bury a newer row.
    fn publish(&self, id: u32, row: &Row) {
        let mut was_cached = false;
        let updated = self.cache.update(key(id), TTL, |cached: Option<Row>| {
            was_cached = cached.is_some();
            cached.filter(|cached| cached.version < row.version).map(|_| row.clone())
        });
        // A miss does not show that `row` is the newest: a newer one may have been evicted. So the
        // delete voids the lease of any reader who holds an older row, and the row is read again.
        // If the delete fails, `Repairs` hears of it.
        if (updated.is_err() || !was_cached) && self.cache.delete(key(id)).is_ok() {
            // The write stands even if this fails, which only costs a miss.
            let _ = self.get(id);
        }
    }

    fn commit(&self, id: u32, name: Option<&str>) -> Result<Row> {
        let upsert = "INSERT INTO users VALUES (?1, 1, ?2)
            ON CONFLICT DO UPDATE SET version = version + 1, name = ?2 RETURNING version";
        let mut database = self.database.lock().unwrap();
        let transaction = database.transaction()?;
        let version = transaction.query_one(upsert, (id, name), |row| row.get(0))?;
        transaction.commit()?;
        Ok(Row { version, name: name.map(String::from) })
    }

    fn select(&self, id: u32) -> Result<Row> {
        let query = "SELECT version, name FROM users WHERE id = ?1";
        let read = |row: &rusqlite::Row| Ok(Row { version: row.get(0)?, name: row.get(1)? });
        let found = self.database.lock().unwrap().query_one(query, [id], read).optional()?;
        Ok(found.unwrap_or_default())
    }
}

fn key(id: u32) -> Key {
    Key::new(format!("{PREFIX}{id}"))
}

fn main() -> Result<()> {
    let server = Server::start(Config::from_args(["-l", "127.0.0.1:0", "-t", "1"])?)?;
    let directory = tempfile::tempdir()?;
    let database = Connection::open(directory.path().join("users.db"))?;
    let users = Users::open(database, Client::builder(server.local_addr()))?;

    users.put(7, Some("Ada"))?;
    users.put(7, Some("Ada Lovelace"))?;
    println!("from the cache: {:?}", users.get(7)?);

    drop(server);
    users.put(7, None)?;
    println!("removed, with the cache down: {:?}", users.get(7)?);
    Ok(())
}

#[cfg(test)]
#[path = "tests/write_through.rs"]
mod tests;

//! A simulated database: a version for each row, from which the row's bytes follow.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::bench::workload::{Key, STAMP_BYTES, ValueSizes, Values};
use crate::client::Raw;

pub const VALUE_BYTES: u32 = 100;

pub struct Database {
    rows: Vec<Versions>,
    values: Values,
    latency: Duration,
}

#[derive(Default)]
struct Versions {
    committed: AtomicU32,
    /// The newest whose writer has also finished with the cache.
    finished: AtomicU32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Right,
    /// The row's own, but replaced by a write that had finished before the read began.
    Stale,
    /// Bytes that the row never had.
    Wrong,
}

impl Database {
    pub fn new(rows: u32, latency: Duration) -> Self {
        let rows = (0..rows).map(|_| Versions::default()).collect();
        Self { rows, values: Values::new(ValueSizes::fixed(VALUE_BYTES)), latency }
    }

    /// Reads first and waits afterwards, which gives a write the most time to overtake it.
    pub async fn load(&self, row: u32) -> Raw {
        let value = self.value(row, self.rows[row as usize].committed.load(SeqCst));
        tokio::time::sleep(self.latency).await;
        value
    }

    /// Returns the new version.
    pub async fn write(&self, row: u32) -> u32 {
        tokio::time::sleep(self.latency).await;
        self.rows[row as usize].committed.fetch_add(1, SeqCst) + 1
    }

    pub fn finish_write(&self, row: u32, version: u32) {
        self.rows[row as usize].finished.fetch_max(version, SeqCst);
    }

    pub fn finished_version(&self, row: u32) -> u32 {
        self.rows[row as usize].finished.load(SeqCst)
    }

    pub fn is_current(&self, row: u32, value: &Raw) -> bool {
        *value == self.value(row, self.rows[row as usize].committed.load(SeqCst))
    }

    pub fn value(&self, row: u32, version: u32) -> Raw {
        let mut bytes = Vec::new();
        self.values.write(Key::new(row), VALUE_BYTES as usize, version, &mut bytes);
        Raw { bytes, flags: 0 }
    }

    /// `least` is the row's finished version when the read began.
    pub fn judge(&self, row: u32, value: &Raw, least: u32) -> Verdict {
        let Some(&stamp) = value.bytes.first_chunk::<STAMP_BYTES>() else { return Verdict::Wrong };
        let version = (u64::from_le_bytes(stamp) >> 32) as u32;
        let committed = self.rows[row as usize].committed.load(SeqCst);
        if version > committed || *value != self.value(row, version) {
            Verdict::Wrong
        } else if version < least {
            Verdict::Stale
        } else {
            Verdict::Right
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_old_value_is_stale_once_its_replacement_has_finished() {
        let database = Database::new(2, Duration::from_millis(5));
        let judge = |value| database.judge(1, value, database.finished_version(1));
        let old = database.load(1).await;
        let version = database.write(1).await;
        let new = database.load(1).await;
        assert_eq!([judge(&old), judge(&new)], [Verdict::Right; 2]);
        database.finish_write(1, version);
        assert_eq!([judge(&old), judge(&new)], [Verdict::Stale, Verdict::Right]);
    }

    #[test]
    fn bytes_that_the_row_never_had_are_wrong() {
        let database = Database::new(2, Duration::ZERO);
        let right = database.value(1, 0);
        let cut = Raw { bytes: right.bytes[..99].to_vec(), flags: 0 };
        let flagged = Raw { flags: 1, ..right };
        for value in [database.value(0, 0), database.value(1, 1), cut, flagged, Raw::default()] {
            assert_eq!(database.judge(1, &value, 0), Verdict::Wrong);
        }
    }
}

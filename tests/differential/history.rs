//! What led up to a failure.

use std::collections::VecDeque;
use std::thread;

const HISTORY_LEN: usize = 300;

/// The latest exchanges with memcached. Printed on any failure, a time-out too.
pub struct History {
    heading: String,
    exchanges: VecDeque<(String, String)>,
}

impl History {
    pub fn new(seed: u64, version: &str) -> Self {
        Self {
            heading: format!("SEED={seed} failed against memcached {version}"),
            exchanges: VecDeque::new(),
        }
    }

    pub fn record(&mut self, key: &str, exchange: String) {
        if self.exchanges.len() == HISTORY_LEN {
            self.exchanges.pop_front();
        }
        self.exchanges.push_back((key.to_owned(), exchange));
    }
}

impl Drop for History {
    fn drop(&mut self) {
        if !thread::panicking() {
            return;
        }
        eprintln!("{}. Its latest exchanges on that key or on none:", self.heading);
        let last_key = self.exchanges.back().map_or("", |(key, _)| key);
        for (key, exchange) in &self.exchanges {
            if key == last_key || key.is_empty() {
                eprintln!("  {exchange}");
            }
        }
    }
}

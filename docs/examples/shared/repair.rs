//! Keeps track of keys whose write failed, and deletes them once the cache answers again.

use std::collections::HashMap;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use corecache::client::{Builder, Error, Key, blocking};

/// With more suspects than this, every key under the prefix is one.
pub const SUSPECTS_MAX: usize = 1000;
const PAUSE: Duration = Duration::from_millis(50);

/// Repairs keys until it is dropped.
pub struct Repairs {
    suspects: Arc<Mutex<Suspects>>,
    _keeps_thread_alive: SyncSender<()>,
}

/// Each suspicion has the number of its failure, so that a repair clears no later one.
#[derive(Default)]
struct Suspects {
    failures: u64,
    keys: HashMap<Key, u64>,
    all: Option<u64>,
}

impl Repairs {
    /// Builds the client. All keys that it writes must start with `prefix`.
    pub fn start(cache: Builder, prefix: &'static str) -> Result<(blocking::Client, Self), Error> {
        let suspects = Arc::<Mutex<Suspects>>::default();
        let (reported, repaired) = (suspects.clone(), suspects.clone());
        let cache = cache.on_failed_write(move |failed| reported.lock().unwrap().add(failed.key));
        let cache = cache.build_blocking()?;
        let (client, (alive, dropped)) = (cache.clone(), mpsc::sync_channel(0));
        thread::spawn(move || {
            while dropped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                repair(&client, prefix, &repaired);
            }
        });
        Ok((cache, Self { suspects, _keeps_thread_alive: alive }))
    }

    /// Whether the cache may hold an old value of the key.
    pub fn is_due(&self, key: &Key) -> bool {
        let suspects = self.suspects.lock().unwrap();
        suspects.all.is_some() || suspects.keys.contains_key(key)
    }
}

impl Suspects {
    fn add(&mut self, key: Key) {
        self.failures += 1;
        self.keys.insert(key, self.failures);
        if self.keys.len() > SUSPECTS_MAX {
            self.keys.clear();
            self.all = Some(self.failures);
        }
    }
}

fn repair(cache: &blocking::Client, prefix: &str, suspects: &Mutex<Suspects>) {
    let lock = || suspects.lock().unwrap();
    let all = lock().all;
    if all.is_some() && cache.flush_prefix(prefix).is_ok() {
        lock().all.take_if(|latest| Some(*latest) == all);
    }
    let keys = lock().keys.clone();
    for (key, failure) in keys {
        if cache.delete(&key).is_ok() {
            let mut suspects = lock();
            if suspects.keys.get(&key) == Some(&failure) {
                suspects.keys.remove(&key);
            }
        }
    }
}

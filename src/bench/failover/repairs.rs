//! Repeats the deletes that a node missed, once it is back.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;

use crate::client::{Client, FailedWrite, Key};

const PAUSE: Duration = Duration::from_millis(10);
const BATCH_KEYS: usize = 64;

/// Keys by the address of the node, so at most every key of the run for each.
#[derive(Clone, Default)]
pub struct Repairs(Arc<Mutex<HashMap<String, HashSet<Key>>>>);

impl Repairs {
    pub fn note(&self, failed: FailedWrite) {
        self.missed().entry(failed.node).or_default().insert(failed.key);
    }

    /// Ends with the runtime. A delete that fails is noted again.
    pub async fn keep_up(self, cache: Client) {
        loop {
            tokio::time::sleep(PAUSE).await;
            // While the node is down, a delete would only drop the good copy on a replica or in
            // the gutter.
            for node in cache.stats().into_iter().filter(|node| node.is_available) {
                let keys = Vec::from_iter(self.missed().remove(&node.address).unwrap_or_default());
                for batch in keys.chunks(BATCH_KEYS) {
                    join_all(batch.iter().map(|key| cache.delete(key))).await;
                }
            }
        }
    }

    fn missed(&self) -> MutexGuard<'_, HashMap<String, HashSet<Key>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

//! Repeats the deletes that a node missed, once it is back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;

use crate::client::{Client, FailedWrite, Key};

const PAUSE: Duration = Duration::from_millis(10);
const BATCH_KEYS: usize = 64;

/// By the address of the node, so at most every key of the run for each.
type Missed = HashMap<String, HashMap<Key, FailedWrite>>;

#[derive(Clone, Default)]
pub struct Repairs(Arc<Mutex<Missed>>);

impl Repairs {
    pub fn note(&self, failed: FailedWrite) {
        self.missed().entry(failed.node.clone()).or_default().insert(failed.key.clone(), failed);
    }

    /// Ends with the runtime.
    pub async fn keep_up(self, cache: Client) {
        loop {
            tokio::time::sleep(PAUSE).await;
            for node in cache.stats().into_iter().filter(|node| node.is_available) {
                let missed = self.missed().remove(&node.address).unwrap_or_default();
                for batch in Vec::from_iter(missed.into_values()).chunks(BATCH_KEYS) {
                    let results = join_all(batch.iter().map(|failed| cache.repair(failed))).await;
                    let undone = batch.iter().zip(results).filter(|(_, result)| result.is_err());
                    undone.for_each(|(failed, _)| self.note(failed.clone()));
                }
            }
        }
    }

    fn missed(&self) -> MutexGuard<'_, Missed> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

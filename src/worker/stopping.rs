//! A core before it serves and after it has stopped, for a warm restart.

use super::Worker;
use crate::store::Store;

impl Worker {
    /// Runs every batch that was posted to this shard. No core may tick again.
    ///
    /// Another shard may have run a later write of the same connection, and a client may have
    /// seen it. Once all shards are drained, they hold the same part of the one order.
    pub fn drain(&mut self) {
        self.is_draining = true;
        self.collect_mail(None, &mut || {});
        while !self.ready.is_empty() {
            self.run_ready();
        }
    }

    pub fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }
}

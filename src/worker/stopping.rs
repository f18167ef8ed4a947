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

    /// Its own comes first, and then the tenants'.
    pub fn stores_mut(&mut self) -> Vec<&mut Store> {
        self.follow_tenants();
        let tenants = self.spaces.list.iter_mut().map(|space| &mut *space.store);
        [&mut *self.store].into_iter().chain(tenants).collect()
    }
}

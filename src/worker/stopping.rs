//! A core before it serves and after it has stopped, for a warm restart.

use super::{ConnectionId, Worker};
use crate::store::Store;

impl Worker {
    /// Runs every whole command that any of the stopped cores has read, without answering.
    ///
    /// One shard may have run a later write of a connection than another, and a client may have
    /// seen it. Once drained, they all hold the same part of the one order.
    pub fn drain(workers: &mut [Self]) {
        workers.iter_mut().for_each(Self::abandon_clients);
        while workers.iter().any(|it| it.flights.entries > 0 || !it.runnable.is_empty()) {
            for worker in workers.iter_mut() {
                worker.tick(worker.store.clock(), drop);
            }
        }
    }

    fn abandon_clients(&mut self) {
        self.is_draining = true;
        for index in 0..self.connections.len() {
            let connection = &mut self.connections[index];
            if connection.is_open {
                // The driver has dropped any output that it held.
                (connection.discards_output, connection.sending_bytes) = (true, 0);
                self.end_input(ConnectionId(index as u32));
            }
        }
    }

    /// Its own comes first, and then the tenants'.
    pub fn stores_mut(&mut self) -> Vec<&mut Store> {
        self.follow_tenants();
        let tenants = self.spaces.list.iter_mut().map(|space| &mut *space.store);
        [&mut *self.store].into_iter().chain(tenants).collect()
    }
}

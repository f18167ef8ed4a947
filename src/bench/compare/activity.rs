//! How busy a server is.

use std::thread;
use std::time::Duration;

use super::cpu_time::Snapshot;
use super::placement::Placement;
use crate::bench::error::Error;
use crate::bench::server::Server;

/// Longer than the one-second tick on which memcached decides to grow its hash table.
const QUIET_PERIOD: Duration = Duration::from_millis(1200);
const QUIET_PERIODS_LIMIT: u32 = 15;
const QUIET_CPU: Duration = Duration::from_millis(30);

impl Server {
    pub(super) fn cpu_time(&self, placement: &Placement) -> Result<Snapshot, Error> {
        Snapshot::take(self.process_id(), placement)
    }

    /// Lets the background work after a preload finish, so that no run is charged for it.
    pub(super) fn await_quiet(&self, placement: &Placement) -> Result<(), Error> {
        for _ in 0..QUIET_PERIODS_LIMIT {
            let before = self.cpu_time(placement)?;
            thread::sleep(QUIET_PERIOD);
            if self.cpu_time(placement)?.server_since(&before) <= QUIET_CPU {
                break;
            }
        }
        Ok(())
    }
}

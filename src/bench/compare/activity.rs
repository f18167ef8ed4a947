//! Waits for servers to finish their background work, so that no run is charged for it.

use std::thread;
use std::time::Duration;

use super::cpu_time::Snapshot;
use super::placement::Placement;
use crate::bench::error::Error;

/// Longer than the one-second tick on which memcached decides to grow its hash table.
const QUIET_PERIOD: Duration = Duration::from_millis(1100);
const QUIET_PERIODS_LIMIT: u32 = 8;
const QUIET_CPU: Duration = Duration::from_millis(30);

pub fn await_quiet(mut busy: Vec<u32>, placement: &Placement) -> Result<(), Error> {
    for _ in 0..QUIET_PERIODS_LIMIT {
        if busy.is_empty() {
            break;
        }
        let before =
            busy.drain(..).map(|process| Ok((process, Snapshot::take(process, placement)?)));
        let before: Vec<_> = before.collect::<Result<_, Error>>()?;
        thread::sleep(QUIET_PERIOD);
        for (process, before) in before {
            if Snapshot::take(process, placement)?.server_since(&before) > QUIET_CPU {
                busy.push(process);
            }
        }
    }
    Ok(())
}

//! The parts alone, the logs under a model, and whole nodes on a simulated network.

mod cores;
mod discovery;
mod figures;
mod formats;
mod lists;
mod model;
mod network;
mod scenarios;
mod world;

use std::ops::Range;

use crate::protocol::Invalidation;
use crate::worker::{Answer, ConnectionId, FleetFlush};

fn request(tenant: &str, invalidation: Invalidation) -> FleetFlush {
    let (answer, asker) = (Answer::default(), (0, ConnectionId(0)));
    FleetFlush { tenant: tenant.into(), invalidation, answer, asker }
}

/// `FLEET_SEED` is the first, and `FLEET_RUNS` their number.
fn seeds(runs: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().expect(name));
    let first = number("FLEET_SEED").unwrap_or(0);
    first..first + number("FLEET_RUNS").unwrap_or(runs)
}

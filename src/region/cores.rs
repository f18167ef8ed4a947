//! Has the shards run the thread's errands, in the one order.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::bus::Micros;
use crate::config::Regions;
use crate::exchange::{Batch, Errand, Job, Parcel, SpaceId, Task, Ticket};
use crate::worker::{RegionPost, Shared};

/// The server around the thread.
pub trait Host {
    fn shared(&self) -> &Shared;
    fn wake(&self, core: usize);
    fn now(&self) -> Micros;
    fn unix_millis(&self) -> u64;

    fn settings(&self) -> &Regions {
        self.shared().facts.config.regions.as_ref().expect("the server is in a region")
    }

    fn post(&self) -> &RegionPost {
        self.shared().regions.as_ref().expect("the server is in a region")
    }
}

/// The errands are posted at once, and take effect together.
pub fn run(host: &dyn Host, errands: impl IntoIterator<Item = (SpaceId, usize, Errand)>) -> Done {
    let (shared, ticket, (receipt, done)) =
        (host.shared(), Arc::<Ticket>::default(), oneshot::channel());
    let (receipt, mut shards) = (Arc::new(receipt), Vec::new());
    for (space, shard, errand) in errands {
        let mut parcel = Parcel::default();
        let batch = &mut parcel.content;
        (batch.origin, batch.space, batch.ticket) = (Batch::NO_CORE, space, Some(ticket.clone()));
        batch.requests.push_task(Task::Region(Job { errand, _receipt: receipt.clone() }.into()));
        shared.hub.post(shard, parcel);
        shards.push(shard);
    }
    shared.hub.stamp(&ticket);
    shards.iter().for_each(|&shard| shared.hub.call(shard));
    match shared.cores() {
        // A lone core does not announce its sleep.
        1 => shards.iter().take(1).for_each(|&core| host.wake(core)),
        _ => shared.hub.sleepers(shards.into_iter()).for_each(|core| host.wake(core)),
    }
    Done(done)
}

pub struct Done(oneshot::Receiver<()>);

impl Done {
    /// Until all errands have run.
    pub async fn wait(self) {
        let _ = self.0.await;
    }
}

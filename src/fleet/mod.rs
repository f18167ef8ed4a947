//! Membership and flushes for a fleet of servers, on a thread of its own. `docs/fleet.md` says
//! what is promised.
//!
//! ```text
//! cores ⇄ node (members, logs, seeds, bulletin) ⇄ chitchat ⇄ wire (pieces, frame) ⇄ UDP
//! ```

mod allowance;
mod bulletin;
mod chunk;
mod contacts;
mod digest;
mod frame;
mod ledger;
mod logs;
mod members;
mod node;
mod pieces;
mod ring;
mod saved;
mod seeds;
#[cfg(test)]
mod tests;
mod udp;
mod wire;

use std::io;
use std::net::UdpSocket;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ::ring::rand::{SystemRandom, generate};
use tokio::sync::{Notify, oneshot};

pub use udp::bind;

use crate::io::{Phase, Wiring};
use crate::stats::fleet::FleetView;
use crate::worker::{FleetFlush, FleetPost};
use ledger::Effects;
use node::{Cache, Node, Start};
use saved::Saved;
use udp::{SystemScout, Udp};

/// The socket, the runtime's own, and the resolver's.
pub const FILES: usize = 10 + 2 * LOOKUPS_MAX;
/// At once.
const LOOKUPS_MAX: usize = 8;

/// Dropping it leaves the fleet.
pub struct Fleet(Option<Running>);

struct Running {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Option<Vec<u8>>>,
}

impl Fleet {
    /// Returns once the cores have been handed what this node has missed. `saved` is from
    /// [`Self::leave`], or empty.
    pub fn join(
        socket: UdpSocket,
        wiring: &Arc<Wiring>,
        saved: &[u8],
        has_items: bool,
    ) -> io::Result<Self> {
        let random = generate(&SystemRandom::new()).map_err(|_| io::Error::other("no randomness"));
        let origin = u64::from_le_bytes(random?.expose());
        let decoded = Saved::decode(saved, origin);
        if decoded.is_none() && !saved.is_empty() {
            log::warn!("cannot read the cluster's part of the memory file; reading all logs again");
        }
        let saved = decoded.unwrap_or_else(|| Saved::new(origin));
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().max_blocking_threads(LOOKUPS_MAX).build()?;
        let ((report, joined), (stop, stopped)) = (mpsc::channel(), oneshot::channel());
        let wiring = wiring.clone();
        let run = move || {
            let _guard = StopCores(&wiring);
            let config = &wiring.shared.facts.config;
            let (settings, post) = (config.fleet.as_ref()?, wiring.shared.fleet.as_ref()?);
            let cache_address = settings.cache_address(&config.listeners)?;
            let scout = Arc::new(SystemScout::new(settings));
            let start = Start { settings, cache_address, origin, saved, has_items, scout };
            let saved = runtime.block_on(async {
                let cores = Cores { wiring: &wiring, post };
                let join = async { Node::join(start, Box::new(Udp::new(socket)?), cores).await };
                let mut node = join.await.map_err(|error| report.send(Err(error))).ok()?;
                log::info!("gossip at {}, as the node for {cache_address}", settings.address);
                let _ = report.send(Ok(()));
                tokio::select! {
                    error = node.serve() => panic!("gossip failed: {error}"),
                    _ = stopped => Some(node.leave().await.encode()),
                }
            });
            // A name may be resolving.
            runtime.shutdown_background();
            saved
        };
        let thread = thread::Builder::new().name("fleet".into()).spawn(run)?;
        let fleet = Self(Some(Running { stop, thread }));
        joined.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        Ok(fleet)
    }

    /// After the cores have stopped. Returns what to save, once they have applied all that they
    /// were handed; or `None` if gossip had failed.
    pub fn leave(mut self) -> Option<Vec<u8>> {
        self.0.take()?.end()
    }
}

impl Running {
    fn end(self) -> Option<Vec<u8>> {
        drop(self.stop);
        self.thread.join().ok().flatten()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.0.take().map(Running::end);
    }
}

/// However the thread ends, a node that no longer hears of flushes must not serve on.
struct StopCores<'a>(&'a Wiring);

impl Drop for StopCores<'_> {
    fn drop(&mut self) {
        self.0.stop_cores();
    }
}

struct Cores<'a> {
    wiring: &'a Wiring,
    post: &'a FleetPost,
}

impl Cache for Cores<'_> {
    fn bell(&self) -> Arc<Notify> {
        self.post.bell.clone()
    }

    fn next_flush(&self) -> Option<FleetFlush> {
        self.post.outbox.pop()
    }

    fn answer(&self, flush: FleetFlush) {
        self.wiring.shared.answer_for_fleet(flush);
    }

    fn apply(&self, tenant: &str, effects: &Effects) {
        let shared = &self.wiring.shared;
        if !effects.must_empty {
            shared.invalidate_for_fleet(tenant, &effects.flushes);
        } else if shared.empty_for_fleet(tenant) {
            let whose =
                if tenant.is_empty() { String::new() } else { format!(" of tenant {tenant}") };
            log::warn!(
                "dropping all items{whose}: this node missed flushes that no log still holds"
            );
        }
    }

    fn publish(&self, view: FleetView) {
        self.post.publish(view);
    }

    fn wake(&self) {
        self.wiring.wake_cores();
    }

    fn is_stopping(&self) -> bool {
        self.wiring.has_entered(Phase::Draining)
    }

    fn call_cores(&mut self) -> bool {
        let have_answered = self.wiring.shared.call_roll();
        self.wiring.wake_cores();
        have_answered
    }

    fn unix_time(&self) -> Duration {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

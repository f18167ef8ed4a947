//! The addresses behind `--cluster-seed`, and why a seed gives no answer.
//!
//! Each seed has a task of its own, so a slow name holds up neither the others nor the start.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

/// Between two looks at a seed: this part of the time since the start, within bounds.
const PAUSE_DIVISOR: u32 = 30;
const PAUSE_MIN: Duration = Duration::from_millis(500);
const PAUSE_MAX: Duration = Duration::from_secs(10);
/// Nodes that start together do so within this time.
const SILENCE_MAX: Duration = Duration::from_secs(5);

/// The resolver and the network, or a simulation of them.
#[async_trait]
pub trait Scout: Send + Sync + 'static {
    async fn resolve(&self, name: &str) -> io::Result<Vec<SocketAddr>>;
    /// Whether the host says that nothing listens there.
    async fn is_refused(&self, address: SocketAddr) -> bool;
}

pub struct Seeds {
    board: SharedBoard,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct Board {
    seeds: Vec<Seed>,
    /// The addresses that lead to this node, or to one that it hears.
    reached: HashSet<SocketAddr>,
    is_alone: bool,
}

#[derive(Clone, Default)]
struct Seed {
    /// The last good ones. `None` until the first lookup has ended.
    addresses: Option<Vec<SocketAddr>>,
    is_silent: bool,
}

#[derive(Clone, Default)]
struct SharedBoard(Arc<Mutex<Board>>);

impl SharedBoard {
    fn lock(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seeds {
    pub fn start(names: &[String], own: SocketAddr, scout: &Arc<dyn Scout>) -> Self {
        let (board, mut tasks) = (SharedBoard::default(), JoinSet::new());
        for (index, name) in names.iter().cloned().enumerate() {
            let addresses = name.parse().ok().map(|address| vec![address]);
            board.lock().seeds.push(Seed { addresses, is_silent: false });
            tasks.spawn(
                Watch { name, index, own, board: board.clone(), scout: scout.clone() }.run(),
            );
        }
        board.lock().reached.insert(own);
        Self { board, _tasks: tasks }
    }

    /// Those that lead to no node yet.
    pub fn unreached(&self) -> Vec<SocketAddr> {
        let board = self.board.lock();
        let addresses = board.seeds.iter().flat_map(|seed| seed.addresses.iter().flatten());
        addresses.filter(|address| !board.reached.contains(address)).copied().collect()
    }

    pub fn awaits_lookup(&self) -> bool {
        self.board.lock().seeds.iter().any(|seed| seed.addresses.is_none())
    }

    pub fn all_have_addresses(&self) -> bool {
        self.board.lock().seeds.iter().all(|seed| seed.addresses.iter().flatten().next().is_some())
    }

    pub fn silent(&self) -> usize {
        self.board.lock().seeds.iter().filter(|seed| seed.is_silent).count()
    }

    pub fn note(&self, reached: HashSet<SocketAddr>, is_alone: bool) {
        let mut board = self.board.lock();
        (board.reached, board.is_alone) = (reached, is_alone);
    }
}

struct Watch {
    name: String,
    index: usize,
    own: SocketAddr,
    board: SharedBoard,
    scout: Arc<dyn Scout>,
}

impl Watch {
    /// Logs each new cause of silence once.
    async fn run(self) {
        let started_at = Instant::now();
        let (mut reached_at, mut told) = (started_at, None);
        loop {
            let mut lookup = std::pin::pin!(self.look_up());
            let (failure, is_slow) = match timeout(SILENCE_MAX, &mut lookup).await {
                Ok(result) => (result.err(), false),
                Err(_) => (Some(format!("its DNS lookup takes over {SILENCE_MAX:?}")), true),
            };
            let (addresses, is_reached, is_alone) = self.state();
            if is_reached {
                (reached_at, told) = (Instant::now(), None);
            } else if reached_at.elapsed() >= SILENCE_MAX {
                let cause = self.cause(&addresses, failure).await;
                if told.replace((cause.clone(), is_alone)) != Some((cause.clone(), is_alone)) {
                    let level = if is_alone { log::Level::Warn } else { log::Level::Info };
                    let lead = if is_alone { "this node is alone, and " } else { "" };
                    log::log!(level, "{lead}seed {} gives no answer: {cause}", self.name);
                }
            }
            self.board.lock().seeds[self.index].is_silent = told.is_some();
            if is_slow {
                let _ = lookup.await;
            }
            sleep((started_at.elapsed() / PAUSE_DIVISOR).clamp(PAUSE_MIN, PAUSE_MAX)).await;
        }
    }

    async fn look_up(&self) -> Result<(), String> {
        if self.name.parse::<SocketAddr>().is_ok() {
            return Ok(());
        }
        let found = self.scout.resolve(&self.name).await;
        let mut board = self.board.lock();
        let addresses = board.seeds[self.index].addresses.get_or_insert_default();
        let mut found = found.map_err(|error| format!("its DNS lookup failed: {error}"))?;
        found.retain(|address| address.is_ipv4() == self.own.is_ipv4());
        found.sort_unstable();
        if found.is_empty() {
            return Err(format!("it has no address of the kind of {}", self.own.ip()));
        }
        *addresses = found;
        Ok(())
    }

    /// Its addresses but this node's own, whether it is reached, and whether this node is alone.
    fn state(&self) -> (Vec<SocketAddr>, bool, bool) {
        let board = self.board.lock();
        let mut addresses = board.seeds[self.index].addresses.clone().unwrap_or_default();
        let is_own = addresses == [self.own];
        addresses.retain(|&address| address != self.own);
        let is_reached = is_own || addresses.iter().any(|it| board.reached.contains(it));
        (addresses, is_reached, board.is_alone)
    }

    async fn cause(&self, addresses: &[SocketAddr], failure: Option<String>) -> String {
        match addresses.first() {
            None => failure.unwrap_or_default(),
            Some(&address) if self.scout.is_refused(address).await => {
                format!("nothing listens on UDP port {address}")
            }
            Some(address) => format!(
                "{address} has another --cluster-key-file, is no gossip port, or is cut off by a firewall"
            ),
        }
    }
}

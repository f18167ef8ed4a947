//! A load on one server: its connections, its threads, and the phases they go through together.

pub mod connect;
mod control;
mod engine;
mod plan;
mod routing;
mod schedule;
mod worker;

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use control::Control;
pub use plan::{DEFAULT_SPIN, Plan};

use socket2::SockRef;

use super::error::Error;
use super::progress::Progress;
use super::tally::Tally;
use super::units::brief;
use connect::Link;
use engine::Signals;
use worker::{Order, Phase, Worker};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// A phase that succeeds leaves nothing in flight, so each is counted apart from the others.
pub struct Load<'a> {
    plan: &'a Plan,
    workers: Vec<Worker>,
    idle: Vec<TcpStream>,
    /// The bad replies of the warm-up, which count against the run like any other.
    warm_up_errors: Tally,
}

impl<'a> Load<'a> {
    pub fn connect(plan: &'a Plan) -> Result<Self, Error> {
        let cannot_connect = || Error::system::<io::Error>(format!("connect to {}", plan.server));
        let first = Link::first(plan).map_err(cannot_connect())?;
        let address = first.socket.peer_addr().map_err(cannot_connect())?;
        let mut first = Some(first);
        let targets = targets(plan, &mut first, address)?;
        let mut load =
            Self { plan, workers: Vec::new(), idle: Vec::new(), warm_up_errors: Tally::new() };
        for index in 0..plan.threads {
            let share = (plan.connections + index) / plan.threads;
            let open = |&target| first.take().map_or_else(|| Link::open(target, plan), Ok);
            let links: io::Result<_> =
                targets.iter().cycle().take(share as usize).map(open).collect();
            let links = links.map_err(cannot_connect())?;
            load.workers.push(Worker::start(plan, index, links, targets.len())?);
        }
        let idle: io::Result<_> = (0..plan.idle).map(|_| open_idle(address, plan)).collect();
        load.idle =
            idle.map_err(Error::system(format!("hold idle connections to {}", plan.server)))?;
        Ok(load)
    }

    /// The name of the transport in use.
    pub fn io(&self) -> &'static str {
        self.workers[0].io
    }

    /// Stores every key once.
    pub fn preload(&mut self) -> Result<(), Error> {
        self.run(Phase::Preload).verdict(&self.plan.server)
    }

    pub fn warm_up(&mut self, duration: Duration) -> Result<(), Error> {
        let tally = self.run(Phase::WarmUp(duration));
        if tally.failure.is_some() {
            return tally.verdict(&self.plan.server);
        }
        self.warm_up_errors.errors = tally.errors;
        self.warm_up_errors.out_of_memory = tally.out_of_memory;
        self.warm_up_errors.first_error = tally.first_error;
        Ok(())
    }

    pub fn measure(&mut self, duration: Duration) -> Tally {
        let mut tally = std::mem::replace(&mut self.warm_up_errors, Tally::new());
        tally.merge(self.run(Phase::Measure(duration)));
        tally
    }

    fn run(&mut self, phase: Phase) -> Tally {
        let (mut total, progress) = (Tally::new(), Progress::new());
        let (results, finished) = mpsc::channel();
        let (start, signals) = (Instant::now(), Arc::new(Signals::default()));
        for worker in &self.workers {
            worker.give(Order { phase, start, signals: signals.clone(), results: results.clone() });
        }
        drop(results);

        // Results are merged only once all are in, which keeps this thread off the load's CPUs.
        let mut tallies = Vec::new();
        while tallies.len() < self.workers.len() {
            match finished.recv_timeout(PROGRESS_INTERVAL) {
                Ok(tally) => tallies.push(tally),
                Err(RecvTimeoutError::Timeout) => {
                    let answered = signals.answered.load(Relaxed);
                    progress.show(&self.describe(phase, start.elapsed(), answered));
                }
                Err(RecvTimeoutError::Disconnected) => panic!("a load thread panicked"),
            }
        }
        tallies.into_iter().for_each(|tally| total.merge(tally));
        total
    }

    fn describe(&self, phase: Phase, elapsed: Duration, answered: u64) -> String {
        let (doing, duration) = match phase {
            Phase::Preload => {
                return format!("preloading: {answered} of {} keys", self.plan.workload.keys);
            }
            Phase::WarmUp(duration) => ("warming up", duration),
            Phase::Measure(duration) => ("measuring", duration),
        };
        let seconds = elapsed.as_secs_f64();
        let rate = brief(answered as f64 / seconds);
        format!("{doing}: {seconds:.1}s of {duration:?}, {rate} requests/s")
    }
}

/// The addresses to spread connections over: the server's, or one for each shard.
fn targets(
    plan: &Plan,
    first: &mut Option<Link>,
    address: SocketAddr,
) -> Result<Vec<SocketAddr>, Error> {
    let Some(link) = first.take_if(|_| plan.shard_ports) else {
        return Ok(vec![address]);
    };
    let ports = routing::shard_ports(&mut Control::new(link))
        .map_err(Error::system(format!("route by the shard ports of {}", plan.server)))?;
    if ((plan.connections / plan.threads) as usize) < ports.len() {
        return Err(Error::Usage(format!(
            "each thread needs a connection to each of {} shards: raise --connections",
            ports.len()
        )));
    }
    let with_port = |port| {
        let mut address = address;
        address.set_port(port);
        address
    };
    Ok(ports.into_iter().map(with_port).collect())
}

/// One round trip shows that the server took the connection, and keeps its backlog short.
fn open_idle(address: SocketAddr, plan: &Plan) -> io::Result<TcpStream> {
    let mut control = Control::new(Link::open(address, plan)?);
    control.version()?;
    let socket = control.into_link().socket;
    // Thousands of sockets in TIME_WAIT would leave the next run short of ports.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    Ok(socket)
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.workers.drain(..).for_each(Worker::stop);
    }
}

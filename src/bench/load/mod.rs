//! A load on one server: its connections, its threads, and the phases they go through together.

pub mod connect;
mod engine;
mod plan;
mod schedule;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use plan::{DEFAULT_SPIN, Plan};

use super::error::Error;
use super::progress::Progress;
use super::tally::Tally;
use super::units::brief;
use engine::Signals;
use worker::{Order, Phase, Worker};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// A phase that succeeds leaves nothing in flight, so each is counted apart from the others.
pub struct Load<'a> {
    plan: &'a Plan,
    workers: Vec<Worker>,
    /// The bad replies of the warm-up, which count against the run like any other.
    warm_up_errors: Tally,
}

impl<'a> Load<'a> {
    pub fn connect(plan: &'a Plan) -> Result<Self, Error> {
        let mut sockets = connect::connect_all(&plan.server, plan.connections, plan.timeout)
            .map_err(Error::system(format!("connect to {}", plan.server)))?;
        let mut load = Self { plan, workers: Vec::new(), warm_up_errors: Tally::new() };
        for index in 0..plan.threads {
            let share = sockets.len() / (plan.threads - index) as usize;
            let sockets = sockets.drain(..share).collect();
            load.workers.push(Worker::start(plan, index, sockets)?);
        }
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

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.workers.drain(..).for_each(Worker::stop);
    }
}

//! One run: an open loop through the phases before, during and after an outage.

use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::{self, Runtime};
use tokio::sync::Semaphore;

use super::application::{Application, Read};
use super::args::{Fault, Scenario};
use super::database::Verdict;
use super::nodes::{Nodes, Victim};
use super::report::{Counts, Figures, Run};
use crate::bench::error::Error;
use crate::bench::report::Percentiles;
use crate::bench::units::nanos;
use crate::bench::workload::Sampler;

const IN_FLIGHT_MAX: u32 = 100_000;
/// For the requests that are still in flight after the last phase.
const DRAIN_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Phase {
    /// Opens the connections. Only its wrong values are reported.
    WarmUp,
    Before,
    During,
    After,
}

/// What the requests of a run share.
struct Traffic {
    application: Application,
    in_flight: Arc<Semaphore>,
    /// By the phase in which a request fell due.
    tallies: [Mutex<Tally>; 4],
}

struct Tally {
    counts: Counts,
    read_latency_ns: Histogram<u64>,
    first_error: Option<String>,
}

pub fn measure(
    mut nodes: Nodes,
    fault: Fault,
    scenario: Scenario,
    (seed, python): (u64, Option<&Path>),
) -> Result<Run, Error> {
    let runtime = runtime::Builder::new_multi_thread().enable_all().build();
    let runtime = runtime.map_err(Error::system("start a runtime"))?;
    let application = runtime.block_on(Application::start(&nodes, scenario, python))?;
    let traffic = Arc::new(Traffic {
        application,
        in_flight: Semaphore::new(IN_FLIGHT_MAX as usize).into(),
        tallies: std::array::from_fn(|_| Tally::new().into()),
    });
    let (outage_ends, outage_ended) = mpsc::sync_channel(1);
    let outage = Outage { victim: nodes.victim(), fault, ends: outage_ends };
    // A server dies with the thread that started it, so this one revives and another paces.
    thread::scope(|scope| {
        let pacer = scope.spawn(|| traffic.offer(&runtime, scenario, seed, outage));
        let revived = outage_ended.recv().map_or(Ok(()), |()| nodes.revive(fault));
        pacer.join().expect("the pacer panicked").and(revived)
    })?;
    let drained = runtime.block_on(async {
        tokio::time::timeout(DRAIN_LIMIT, traffic.in_flight.acquire_many(IN_FLIGHT_MAX)).await
    });
    drop(drained.map_err(Error::system("finish the last requests"))?);
    nodes.check_alive()?;
    traffic.sum_up(scenario.phase)
}

struct Outage {
    victim: Victim,
    fault: Fault,
    ends: SyncSender<()>,
}

impl Traffic {
    /// On a thread of its own, since tokio's timers are a millisecond coarse.
    fn offer(
        self: &Arc<Self>,
        runtime: &Runtime,
        scenario: Scenario,
        seed: u64,
        outage: Outage,
    ) -> Result<(), Error> {
        let sampler = Sampler::new(scenario.distribution, scenario.keys);
        let mut random = SmallRng::seed_from_u64(seed);
        let mut start = Instant::now();
        for phase in [Phase::WarmUp, Phase::Before, Phase::During, Phase::After] {
            sleep_until(start);
            let mut length = scenario.phase;
            match phase {
                Phase::WarmUp => length /= 16,
                Phase::Before => {}
                Phase::During => outage.victim.strike(outage.fault)?,
                Phase::After => _ = outage.ends.send(()),
            }
            let offsets = (0..).map(|number| Duration::from_secs(number) / scenario.rate);
            for due in offsets.take_while(|offset| *offset < length).map(|offset| start + offset) {
                let row = sampler.rank(&mut random);
                let is_write = random.random_bool(scenario.write_share);
                sleep_until(due);
                let place = self.in_flight.clone().try_acquire_owned().map_err(|_| {
                    cannot("keep up the rate", format!("{IN_FLIGHT_MAX} requests are in flight"))
                })?;
                let traffic = self.clone();
                runtime.spawn(async move {
                    traffic.serve(row, is_write, phase, due).await;
                    drop(place);
                });
            }
            start += length;
        }
        Ok(())
    }

    async fn serve(&self, row: u32, is_write: bool, phase: Phase, due: Instant) {
        if is_write {
            self.application.write(row).await;
            self.tally(phase).counts.writes += 1;
        } else {
            let read = self.application.read(row).await;
            self.tally(phase).count(read, due.elapsed());
        }
    }

    fn sum_up(&self, length: Duration) -> Result<Run, Error> {
        let figures = |phase| self.tally(phase).figures(length);
        let counts = self.application.counts();
        let [timeouts, gutter_requests] =
            counts.map_err(Error::system("read the proxy's stats"))?;
        Ok(Run {
            wrong_in_warm_up: figures(Phase::WarmUp)?.counts.wrong,
            before: figures(Phase::Before)?,
            during: figures(Phase::During)?,
            after: figures(Phase::After)?,
            timeouts,
            gutter_requests,
        })
    }

    fn tally(&self, phase: Phase) -> MutexGuard<'_, Tally> {
        self.tallies[phase as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tally {
    fn new() -> Self {
        let read_latency_ns = crate::bench::tally::latency_histogram();
        Self { counts: Counts::default(), read_latency_ns, first_error: None }
    }

    fn count(&mut self, read: io::Result<Read>, latency: Duration) {
        match read {
            Ok(Read { has_loaded, verdict }) => {
                self.counts.reads += 1;
                self.counts.loads += u64::from(has_loaded);
                self.counts.stale += u64::from(verdict == Verdict::Stale);
                self.counts.wrong += u64::from(verdict == Verdict::Wrong);
                self.read_latency_ns.saturating_record(nanos(latency));
            }
            Err(error) => _ = self.first_error.get_or_insert(error.to_string()),
        }
    }

    /// No outage may fail a read, since the database is there.
    fn figures(&self, length: Duration) -> Result<Figures, Error> {
        if let Some(error) = self.first_error.clone() {
            return Err(cannot("read a row", error));
        }
        let counts @ Counts { reads, loads, .. } = self.counts;
        Ok(Figures {
            counts,
            hit_ratio: (reads - loads) as f64 / reads.max(1) as f64,
            loads_per_s: loads as f64 / length.as_secs_f64(),
            latency_us: Percentiles::in_micros(&self.read_latency_ns),
        })
    }
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

fn cannot(action: &str, cause: impl ToString) -> Error {
    Error::system(action)(io::Error::other(cause.to_string()))
}

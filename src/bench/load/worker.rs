//! A load thread: it sets itself up, then runs the phases that it is sent.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Plan;
use super::connect::Link;
use super::engine::{Engine, Job, Signals};
use super::routing::{Router, Source};
use super::schedule::Schedule;
use crate::bench::conversation::{Conversation, Dataset};
use crate::bench::error::Error;
use crate::bench::tally::Tally;
use crate::bench::transport::{self, tls::Encrypted};
use crate::bench::units::nanos;
use crate::bench::workload::{Mix, Preload};

/// The preload writes about this much at a time, whatever `--pipeline` says.
const PRELOAD_WRITE_BYTES: u64 = 8 * 1024;

#[derive(Clone, Copy)]
pub enum Phase {
    Preload,
    WarmUp(Duration),
    Measure(Duration),
}

#[derive(Clone)]
pub struct Order {
    pub phase: Phase,
    pub start: Instant,
    pub signals: Arc<Signals>,
    pub results: Sender<Tally>,
}

pub struct Worker {
    orders: Sender<Order>,
    thread: JoinHandle<()>,
    pub io: &'static str,
}

impl Worker {
    /// Of `shards` shards, the n-th link leads to shard `n % shards`.
    pub fn start(plan: &Plan, index: u32, links: Vec<Link>, shards: usize) -> Result<Self, Error> {
        let (orders, inbox) = mpsc::channel();
        let (report_setup, setup) = mpsc::channel();
        let plan = plan.clone();
        let body = move || match set_up(&plan, index, links) {
            Ok((engine, io)) => {
                let _ = report_setup.send(Ok(io));
                // One mix for all phases, or the measurement would repeat the warm-up's requests.
                let mix = Mix::new(&plan.workload, plan.seed ^ u64::from(index) << 48);
                if shards > 1 {
                    let router = Router::new(mix, plan.workload.key_size, shards);
                    serve(&plan, index, engine, router, &inbox);
                } else {
                    serve(&plan, index, engine, mix, &inbox);
                }
            }
            Err(error) => drop(report_setup.send(Err(error))),
        };
        let thread = thread::Builder::new()
            .name(format!("load-{index}"))
            .spawn(body)
            .map_err(Error::system("start a thread"))?;
        let io = setup.recv().expect("a load thread panicked")?;
        Ok(Self { orders, thread, io })
    }

    pub fn give(&self, order: Order) {
        self.orders.send(order).expect("a load thread panicked");
    }

    /// Waits for the thread to close its connections.
    pub fn stop(self) {
        drop(self.orders);
        // A panic has been reported already, by the phase that it broke.
        let _ = self.thread.join();
    }
}

fn set_up(plan: &Plan, index: u32, links: Vec<Link>) -> Result<(Engine, &'static str), Error> {
    if let Some(cpus) = &plan.cpus {
        let pinned =
            if plan.roam { cpus.confine_thread() } else { cpus.pin_to_one(index as usize) };
        pinned.map_err(Error::system(format!("pin a thread to CPU {cpus}")))?;
    }
    // The default slack is 50 µs. Where it cannot be lowered, it shows up as send lag.
    let _ = rustix::thread::set_current_timer_slack(NonZero::new(1));
    let conversations = links.iter().map(|_| Conversation::default()).collect();
    let (sockets, sessions): (Vec<_>, Vec<_>) =
        links.into_iter().map(|link| (link.socket, link.session)).unzip();
    let (mut transport, io) = transport::open(plan.io, sockets)?;
    if plan.tls.is_some() {
        transport = Box::new(Encrypted::new(transport, sessions.into_iter().flatten()));
    }
    let engine = Engine {
        transport,
        conversations,
        dataset: Dataset::new(&plan.workload, plan.protocol, plan.check_values),
        spin: plan.spin,
        timeout: plan.timeout,
    };
    Ok((engine, io))
}

fn serve(
    plan: &Plan,
    index: u32,
    mut engine: Engine,
    mut mix: impl Source,
    orders: &Receiver<Order>,
) {
    for order in orders {
        let tally = match order.phase {
            Phase::Preload => {
                let mut preload = Preload::new(plan.workload.keys, index, plan.threads);
                let set_bytes = plan.workload.max_set_bytes();
                engine.run(Job {
                    schedule: Schedule::for_count(preload.remaining()),
                    requests: &mut preload,
                    pipeline: PRELOAD_WRITE_BYTES.div_ceil(set_bytes) as usize,
                    stop_at_first_error: true,
                    start: order.start,
                    signals: &order.signals,
                })
            }
            Phase::WarmUp(duration) | Phase::Measure(duration) => engine.run(Job {
                schedule: Schedule::for_time(nanos(duration), plan.rate, index, plan.threads),
                requests: &mut mix,
                pipeline: plan.pipeline as usize,
                stop_at_first_error: false,
                start: order.start,
                signals: &order.signals,
            }),
        };
        let _ = order.results.send(tally);
    }
}

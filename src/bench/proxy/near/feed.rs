//! The rate of sets on one server, with subscribers to all keys and without.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::bench::error::Error;
use crate::bench::load::Plan;
use crate::bench::proxy::routers::plan;
use crate::bench::proxy::{Lab, NODE_MEMORY_MIB};
use crate::bench::rounds::{run_load, take_turns};
use crate::bench::server::Server;
use crate::bench::table::{Row, Table};
use crate::bench::wire::Wire;

const SUBSCRIBERS: [usize; 2] = [10, 0];

struct Run {
    per_s: f64,
    resets: f64,
}

pub fn measure(lab: &Lab) -> Result<Table, Error> {
    let (program, mut rows) = (lab.args.corecache.program(&[])?, Vec::new());
    for (label, pipeline) in [("64 connections", 1), ("64 connections, 16 per write", 16)] {
        let names = ["10 subscribers", "none"];
        let results = take_turns((&lab.progress, lab.args.runs), label, &names, |index, seed| {
            let server = Server::start(&program, &lab.placement.server_cpus, 1, NODE_MEMORY_MIB)?;
            let mut plan = Plan { connections: 64, pipeline, seed, ..plan(lab, server.address, 1) };
            plan.workload.set_share = 1.0;
            run_once(lab, &server, &plan, SUBSCRIBERS[index])
        })?;
        let row = Row::new(label.into())
            .compared("sets/s", 0, &results, |runs| runs.median(|it| it.per_s))
            .each("±%", 0, &results, |runs| runs.spread_percent(|it| it.per_s))
            .figure("resets", 0, results[0].1.sum(|it| it.resets));
        rows.push(row);
    }
    let notes = vec!["The subscribers read every line, on the CPUs of the load.".into()];
    Ok(Table { title: "The change feed", heading: "load", rows, notes })
}

fn run_once(lab: &Lab, server: &Server, plan: &Plan, subscribers: usize) -> Result<Run, Error> {
    let (is_over, address, cpus) =
        (AtomicBool::new(false), server.address, &lab.placement.load_cpus);
    let subscribe = |_| {
        Wire::open(address)
            .and_then(|mut it| it.ask("subscribe\r\n", "OK\r\n").map(drop).map(|()| it))
    };
    let wires = (0..subscribers).map(subscribe).collect::<io::Result<Vec<_>>>();
    let follow = |mut wire: Wire| -> io::Result<()> {
        cpus.confine_thread()?;
        while !is_over.load(Relaxed) {
            wire.ask("changes 20\r\n", "END\r\n")?;
        }
        Ok(())
    };
    let wires = wires.map_err(Error::system("subscribe"))?;
    let tally = thread::scope(|scope| {
        let threads = Vec::from_iter(wires.into_iter().map(|wire| scope.spawn(|| follow(wire))));
        let tally = run_load(plan, lab.args.duration);
        is_over.store(true, Relaxed);
        let followed = threads.into_iter().try_for_each(|it| it.join().expect("it does not panic"));
        followed.map_err(Error::system("follow the feed")).and(tally)
    })?;
    let per_s = tally.requests as f64 / tally.elapsed.as_secs_f64();
    Ok(Run { per_s, resets: Wire::count(address, "stats", &["feed_resets"])? })
}

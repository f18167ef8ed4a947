//! The same loads through each proxy, with its default settings. Only the last row has one hash for both.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::Lab;
use crate::bench::compare::CpuTime;
use crate::bench::error::Error;
use crate::bench::load::{DEFAULT_SPIN, Load, Plan};
use crate::bench::report::Percentiles;
use crate::bench::rounds::{Runs, run_load, take_turns};
use crate::bench::server::{Flags, Program, Server, free_address};
use crate::bench::table::{Row, Table};
use crate::bench::workload::{Popularity, ValueSizes, Workload};

pub const VALUE_BYTES: u32 = 100;
const SET_SHARE: f64 = 0.1;

/// A label, and the connections, commands per write and keys per get.
type Shape = (&'static str, u32, u32, u32);

const LOADS: [Shape; 4] = [
    ("1 connection", 1, 1, 1),
    ("64 connections", 64, 1, 1),
    ("64 connections, 16 per write", 64, 16, 1),
    ("64 connections, 32-key multigets", 64, 1, 32),
];
/// twemproxy's default hash is cheaper than md5, and a proxy that takes its place must use it too.
const SAME_HASH_LOAD: Shape = ("the same, both with fnv1a_64", 64, 1, 32);

struct Run {
    per_s: f64,
    latency_us: Percentiles,
    cpu_us: f64,
}

pub fn measure(lab: &Lab, corecache: &Path) -> Result<Table, Error> {
    let directory = tempfile::tempdir().map_err(Error::system("make a temporary directory"))?;
    let mut proxies = vec![start_own(lab, corecache, &[])?];
    proxies.extend(
        twemproxy(lab).map(|path| start_twemproxy(lab, path, directory.path())).transpose()?,
    );
    proxies.iter_mut().try_for_each(|proxy| preload(lab, proxy))?;
    let compare_under = |load| compare(lab, &mut proxies, load);
    let mut rows: Vec<_> = LOADS.into_iter().map(compare_under).collect::<Result<_, _>>()?;
    proxies[0] = start_own(lab, corecache, &["--hash=fnv1a_64".into()])?;
    preload(lab, &mut proxies[0])?;
    rows.push(compare(lab, &mut proxies, SAME_HASH_LOAD)?);
    let notes = vec![format!(
        "{} keys with values of {VALUE_BYTES} bytes, and {:.0}% sets, but none among the multigets. The \
         proxy has CPU {}, and the {} nodes share CPU {} with the load. Runs: {} of {:?}.",
        lab.args.keys,
        SET_SHARE * 100.0,
        lab.placement.server_cpus,
        lab.nodes.len(),
        lab.placement.load_cpus,
        lab.args.runs,
        lab.args.duration,
    )];
    Ok(Table { title: "Proxies", heading: "load", rows, notes })
}

fn preload(lab: &Lab, proxy: &mut Server) -> Result<(), Error> {
    let plan = plan(lab, proxy.address, 1);
    Load::connect(&plan).and_then(|mut it| it.preload()).map_err(|it| proxy.blame(it))
}

fn compare(lab: &Lab, proxies: &mut [Server], shape: Shape) -> Result<Row, Error> {
    let (label, connections, pipeline, multiget) = shape;
    let names: Vec<_> = proxies.iter().map(|proxy| proxy.name).collect();
    let results = take_turns((&lab.progress, lab.args.runs), label, &names, |index, seed| {
        let proxy = &mut proxies[index];
        let plan = Plan { connections, pipeline, seed, ..plan(lab, proxy.address, multiget) };
        run_once(lab, proxy, &plan).map_err(|error| proxy.blame(error))
    })?;
    Ok(row(label, &results))
}

fn row(label: &str, results: &[(&str, Runs<Run>)]) -> Row {
    Row::new(label.into())
        .compared("requests/s", 0, results, |runs| runs.median(|it| it.per_s))
        .each("±%", 0, results, |runs| runs.spread_percent(|it| it.per_s))
        .each("p50 µs", 0, results, |runs| runs.median(|it| it.latency_us.p50))
        .each("p99 µs", 0, results, |runs| runs.median(|it| it.latency_us.p99))
        .each("CPU µs", 2, results, |runs| runs.median(|it| it.cpu_us))
}

pub fn plan(lab: &Lab, proxy: SocketAddr, multiget: u32) -> Plan {
    let workload = Workload {
        keys: lab.args.keys,
        key_size: 20,
        distribution: Popularity::Uniform,
        value_size: ValueSizes::fixed(VALUE_BYTES),
        set_share: if multiget > 1 { 0.0 } else { SET_SHARE },
        multiget: multiget as _,
    };
    // A load that spins would keep the nodes from its CPU.
    let spin = if lab.placement.load_cpus.as_slice().len() > lab.nodes.len() {
        DEFAULT_SPIN
    } else {
        Default::default()
    };
    let cpus = Some(lab.placement.load_cpus.clone());
    Plan { cpus, spin, roam: true, ..Plan::plain(proxy.to_string(), workload) }
}

fn run_once(lab: &Lab, proxy: &Server, plan: &Plan) -> Result<Run, Error> {
    let before = CpuTime::take(proxy.process_id(), &lab.placement)?;
    let tally = run_load(plan, lab.args.duration)?;
    let cpu_time = CpuTime::take(proxy.process_id(), &lab.placement)?.server_since(&before);
    if tally.misses > 0 {
        return Err(Error::Process {
            server: proxy.name.into(),
            problem: format!("missed {} keys", tally.misses),
        });
    }
    Ok(Run {
        per_s: tally.requests as f64 / tally.elapsed.as_secs_f64(),
        latency_us: Percentiles::in_micros(&tally.latency_ns),
        cpu_us: cpu_time.as_secs_f64() * 1e6 / tally.requests as f64,
    })
}

pub fn start_own(lab: &Lab, corecache: &Path, flags: &[String]) -> Result<Server, Error> {
    let path =
        lab.args.proxy.clone().unwrap_or_else(|| corecache.with_file_name("corecache-proxy"));
    let nodes = lab.nodes.iter().map(|node| format!("--node={}", node.address));
    let extra_args = nodes.chain(flags.iter().cloned()).collect();
    let program = Program { name: "corecache-proxy", path, flags: Flags::Proxy, extra_args };
    Server::start(&program, &lab.placement.server_cpus, 1, 0)
}

fn twemproxy(lab: &Lab) -> Option<PathBuf> {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&search_path).chain(["/usr/sbin".into()]);
    let installed = directories.map(|it| it.join("nutcracker")).find(|path| path.is_file());
    lab.args.twemproxy.clone().or(installed)
}

fn start_twemproxy(lab: &Lab, path: PathBuf, directory: &Path) -> Result<Server, Error> {
    let (address, stats_port) = (free_address()?, free_address()?.port());
    let servers: String =
        lab.nodes.iter().map(|node| format!("    - {}:1\n", node.address)).collect();
    let [settings, pid] = ["nutcracker.yml", "pid"].map(|name| directory.join(name));
    fs::write(&settings, format!("pool:\n  listen: {address}\n  servers:\n{servers}"))
        .map_err(Error::system("write twemproxy's file"))?;
    // Debian's build has defaults for the last two under /var and /run.
    let extra_args = vec![
        format!("--conf-file={}", settings.display()),
        "--stats-addr=127.0.0.1".into(),
        format!("--stats-port={stats_port}"),
        format!("--pid-file={}", pid.display()),
        "--output=/dev/null".into(),
    ];
    let program = Program { name: "twemproxy", path, flags: Flags::None, extra_args };
    Server::start_at(address, &program, &lab.placement.server_cpus, 1, 0, None)
}

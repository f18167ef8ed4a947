//! `health`: samples the pool and judges it, as a monitoring plugin.

mod args;
mod findings;
mod forecast;
mod history;
mod outliers;
mod report;
mod sizing;

use std::thread;
use std::time::{Duration, Instant};

use super::error::Error;
use super::output::{self, Format};
use super::pool::Pool;
use super::reading::{Activity, Monitor, Reading, Sample, unix_now_ms};
use findings::Finding;
use history::History;
use report::{Report, ServerReport};

pub use args::Args;
pub use findings::Status;

const MINUTE: Duration = Duration::from_secs(60);

/// One server's part in a run.
struct Watched {
    name: String,
    /// Where its rates start.
    baseline: Option<Sample>,
    latest: Result<Reading, Error>,
}

pub fn run(pool: &Pool, args: &Args, format: Format) -> Result<u8, Error> {
    let started_unix_ms = unix_now_ms();
    // A bad history must not hide a dead server, and is not overwritten.
    let (mut history, mut kept) = match args.history.as_deref().map(History::load) {
        Some(Ok(history)) => (history, Ok(())),
        Some(Err(error)) => (History::default(), Err(error)),
        None => (History::default(), Ok(())),
    };
    let watched = watch(&pool.with_lost_nodes(), args.sample, &mut history);
    if let Some(path) = &args.history {
        kept = kept.and_then(|()| history.save(path, unix_now_ms()));
    }

    let mut servers: Vec<_> =
        watched.into_iter().map(|it| judge(it, &history, args, started_unix_ms)).collect();
    compare_servers(&mut servers);
    for lost in servers[pool.endpoints.len()..].iter_mut().filter(|server| server.up) {
        let message = "it answers, but its fleet does not list it";
        lost.findings.push(Finding::new(Status::Warning, "unlisted", message));
    }
    let trouble = kept.err().map(|error| Finding::new(Status::Unknown, "history", error));
    let forecast = args.min_hit_ratio.filter(|_| args.history.is_some()).map(|hit_ratio| {
        let pasts = || servers.iter().map(|it| history.of(&it.server));
        // That of a server that is down for now counts too.
        let limits = pasts().filter_map(|it| it.minutes.last()).map(|it| it.limit_bytes);
        forecast::forecast(
            pasts().flat_map(|it| &it.curves),
            hit_ratio,
            limits.fold(0, u64::saturating_add),
            unix_now_ms(),
        )
    });
    let findings = trouble.into_iter().chain(findings::of_fleet(pool)).collect();
    let report = Report::new(servers, findings, forecast);
    match format {
        Format::Text => output::print(report.text())?,
        Format::Json => output::print_json(&report)?,
    };
    Ok(report.status.exit_code())
}

/// Reads each server at the start, every minute, and at the end.
fn watch(pool: &Pool, duration: Duration, history: &mut History) -> Vec<Watched> {
    let mut monitor = Monitor::new(pool, false);
    let first = |(name, latest): (String, Result<Reading, Error>)| {
        let baseline = match duration {
            Duration::ZERO => history.of(&name).minutes.last().copied(),
            _ => latest.as_ref().ok().map(Reading::sample),
        };
        Watched { name, baseline, latest }
    };
    let mut servers: Vec<_> = pool.names().into_iter().zip(monitor.read()).map(first).collect();
    let (started, mut due) = (Instant::now(), Duration::ZERO);
    loop {
        for Watched { name, latest, .. } in &servers {
            latest.iter().for_each(|reading| history.record(name, reading));
        }
        if due == duration {
            return servers;
        }
        due = duration.min(due + MINUTE);
        thread::sleep(due.saturating_sub(started.elapsed()));
        servers.iter_mut().zip(monitor.read()).for_each(|(server, read)| server.latest = read);
    }
}

fn judge(server: Watched, history: &History, args: &Args, started_unix_ms: u64) -> ServerReport {
    let reading = match server.latest {
        Ok(reading) => reading,
        Err(error) => return ServerReport::failed(server.name, &error),
    };
    let (sample, past) = (reading.sample(), history.of(&server.name));
    let activity = sample.since_or_overall(server.baseline.as_ref());
    let is_recent = server.baseline.is_some_and(|baseline| sample.since(&baseline).is_some());
    let mut findings = findings::past_limits(&activity, is_recent, args);
    if server.baseline.is_some_and(|baseline| sample.has_restarted_since(&baseline)) {
        let message = format!("restarted {} ago", output::span(sample.uptime_secs as f64));
        findings.push(Finding::new(Status::Warning, "restart", message));
    }
    findings.extend(findings::odd_minutes(&past.minutes, started_unix_ms));
    ServerReport {
        server: server.name,
        up: true,
        uptime_secs: Some(sample.uptime_secs),
        sizing: Some(sizing::advise(&activity, reading.curve(), past.growth_bytes_per_day())),
        activity: Some(activity),
        findings,
        ..ServerReport::default()
    }
}

fn compare_servers(servers: &mut [ServerReport]) {
    let (mut reports, activities): (Vec<_>, Vec<Activity>) =
        servers.iter_mut().filter_map(|it| it.activity.map(|activity| (it, activity))).unzip();
    for (report, departures) in reports.iter_mut().zip(outliers::among_servers(&activities)) {
        report.findings.extend(Finding::odd_server(departures));
    }
}

//! The verdict on the pool, as JSON and as text.

use serde::Serialize;

use super::findings::{Finding, Status};
use super::forecast::Forecast;
use super::sizing::Sizing;
use crate::ctl::error::Error;
use crate::ctl::output::{ABSENT, amount, bytes, or_absent, percent, span, table};
use crate::ctl::reading::Activity;

const COLUMNS: [&str; 8] =
    ["server", "status", "up", "requests/s", "hit ratio", "memory", "connections", "evictions/s"];

#[derive(Serialize)]
pub struct Report {
    pub status: Status,
    pool: PoolReport,
    servers: Vec<ServerReport>,
    /// Those of the check itself.
    findings: Vec<Finding>,
    forecast: Option<Forecast>,
}

#[derive(Serialize)]
struct PoolReport {
    servers: usize,
    up: usize,
    #[serde(flatten)]
    activity: Activity,
    advised_bytes: u64,
}

#[derive(Default, Serialize)]
pub struct ServerReport {
    pub server: String,
    pub status: Status,
    pub up: bool,
    pub uptime_secs: Option<u64>,
    #[serde(flatten)]
    pub activity: Option<Activity>,
    pub findings: Vec<Finding>,
    pub sizing: Option<Sizing>,
}

impl ServerReport {
    pub fn failed(server: String, error: &Error) -> Self {
        let finding = match error {
            Error::Unreachable(_) => Finding::new(Status::Critical, "down", error),
            // The fault may well be the check's own password or certificate.
            Error::Refused(_) | Error::Local(_) => Finding::new(Status::Unknown, "refused", error),
        };
        Self { server, findings: vec![finding], ..Self::default() }
    }
}

impl Report {
    pub fn new(
        mut servers: Vec<ServerReport>,
        findings: Vec<Finding>,
        forecast: Option<Forecast>,
    ) -> Self {
        let worst = |all: &[Finding]| all.iter().map(|it| it.status).max().unwrap_or_default();
        servers.iter_mut().for_each(|server| server.status = worst(&server.findings));
        let status = servers.iter().map(|server| server.status).fold(worst(&findings), Ord::max);
        let activities: Vec<_> = servers.iter().filter_map(|server| server.activity).collect();
        let advised = servers.iter().flat_map(|server| &server.sizing).map(|it| it.advised_bytes);
        let pool = PoolReport {
            servers: servers.len(),
            up: activities.len(),
            activity: Activity::of_pool(&activities),
            advised_bytes: advised.fold(0, u64::saturating_add),
        };
        Self { status, pool, servers, findings, forecast }
    }

    pub fn text(&self) -> String {
        let mut rows = vec![COLUMNS.map(String::from)];
        for it in &self.servers {
            let up = it.uptime_secs.map_or("no".into(), |secs| span(secs as f64));
            rows.push(row(&it.server, it.status, up, it.activity.as_ref()));
        }
        let PoolReport { servers, up, activity, advised_bytes } = &self.pool;
        let mut advice = String::new();
        for ServerReport { server, sizing, .. } in &self.servers {
            advice.extend(sizing.iter().map(|it| format!("sizing {server}: {}\n", it.message)));
        }
        if *servers > 1 && *up > 0 {
            rows.push(row("pool", self.status, format!("{up}/{servers}"), Some(activity)));
            let [advised, now] = [*advised_bytes, activity.limit_bytes].map(|it| bytes(it as f64));
            advice += &format!("sizing pool: {advised} against {now} now\n");
        }
        advice.extend(self.forecast.iter().map(|it| format!("forecast: {}\n", it.message)));
        let findings = self.all_findings().map(|(status, text)| match status {
            Status::Ok => format!("earlier {text}\n"),
            _ => format!("{} {text}\n", status.name()),
        });
        let mut parts = vec![self.headline(), table(&rows), findings.collect(), advice];
        parts.retain(|part| !part.is_empty());
        parts.join("\n")
    }

    /// Monitoring systems show the first line, and plot what follows its bar.
    fn headline(&self) -> String {
        let PoolReport { servers, up, activity, .. } = &self.pool;
        let mut line = format!("{}: {up} of {servers} up", self.status.name());
        let mut findings = self.all_findings().filter(|(status, _)| *status != Status::Ok);
        if let Some((_, cause)) = findings.find(|(status, _)| *status == self.status) {
            line += &format!("; {cause}");
        }
        let Activity { used_bytes, connections, evictions_per_sec, requests_per_sec, .. } =
            activity;
        let hit_ratio = activity.hit_ratio.map_or("U".into(), percent);
        format!(
            "{line} | up={up} requests={requests_per_sec:.1} hit_ratio={hit_ratio} \
             memory={used_bytes}B connections={connections} evictions={evictions_per_sec:.1}\n"
        )
    }

    /// A bar in a server's words would start the figures early.
    fn all_findings(&self) -> impl Iterator<Item = (Status, String)> {
        let of_servers = self.servers.iter().flat_map(|report| {
            report
                .findings
                .iter()
                .map(|it| (it.status, format!("{}: {}", report.server, it.message)))
        });
        let own = self.findings.iter().map(|it| (it.status, it.message.clone()));
        of_servers.chain(own).map(|(status, text)| (status, text.replace('|', "\\x7c")))
    }
}

fn row(name: &str, status: Status, up: String, activity: Option<&Activity>) -> [String; 8] {
    let cell = |show: fn(&Activity) -> String| activity.map_or(ABSENT.into(), show);
    [
        name.into(),
        status.name().into(),
        up,
        cell(|it| amount(it.requests_per_sec)),
        cell(|it| or_absent(it.hit_ratio, percent)),
        cell(|it| {
            format!("{} of {}", or_absent(it.memory_share(), percent), bytes(it.limit_bytes as f64))
        }),
        cell(|it| format!("{}/{}", it.connections, it.connections_max)),
        cell(|it| amount(it.evictions_per_sec)),
    ]
}

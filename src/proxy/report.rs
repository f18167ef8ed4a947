//! The proxy's own figures, for `stats` and for `/metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use tokio::sync::Semaphore;

use super::worker::{Count, Counts, Current, Worker};
use crate::client::{Client, NodeStats};

/// `stats` commands that ask the nodes at a time, each on connections of its own.
const INQUIRIES_MAX: usize = 4;

/// The whole process.
pub struct Proxy {
    pub workers: Vec<Arc<Worker>>,
    /// By name, each with a fork for every worker.
    pub pools: Current<Vec<(String, Vec<Client>)>>,
    pub connections_max: AtomicUsize,
    /// Those that have succeeded, and the others.
    pub reloads: [AtomicU64; 2],
    /// In Unix time, if it serves TLS.
    pub certificate_expires_at: Current<Option<u64>>,
    pub inquiries: Semaphore,
    pub started: Instant,
}

/// Its name in `stats`, whether it only rises, its meaning and its value.
pub type Figure = (&'static str, bool, &'static str, f64);

pub struct PoolReport {
    pub name: String,
    pub figures: Vec<Figure>,
    /// Each with its address and its role.
    pub nodes: Vec<(String, &'static str, Vec<Figure>)>,
}

impl Proxy {
    pub fn new(workers: Vec<Arc<Worker>>) -> Self {
        let (connections_max, reloads) = Default::default();
        let (pools, inquiries) = (Current::new(Vec::new()), Semaphore::new(INQUIRIES_MAX));
        let (certificate_expires_at, started) = (Current::new(None), Instant::now());
        Self {
            workers,
            pools,
            connections_max,
            reloads,
            certificate_expires_at,
            inquiries,
            started,
        }
    }

    pub fn is_draining(&self) -> bool {
        self.workers.iter().any(|worker| worker.drain.initialized())
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.connections.load(Relaxed)).sum()
    }

    pub fn figures(&self) -> Vec<Figure> {
        let counts: Vec<Counts> = self.workers.iter().map(|worker| worker.counts()).collect();
        let sum = |count: Count| counts.iter().map(|it| it[count as usize]).sum::<u64>() as f64;
        let buffered: usize = self
            .workers
            .iter()
            .map(|worker| worker.budget.used_bytes() + worker.input_budget.used_bytes())
            .sum();
        let [reloads, failed_reloads] = self.reloads.each_ref().map(|it| it.load(Relaxed) as f64);
        let mut figures = vec![
            ("threads", false, "Threads that serve.", self.workers.len() as f64),
            (
                "max_connections",
                false,
                "Most connections at once.",
                self.connections_max.load(Relaxed) as f64,
            ),
            ("curr_connections", false, "Open connections of clients.", self.connections() as f64),
            ("total_connections", true, "Connections accepted.", sum(Count::Connections)),
            (
                "rejected_connections",
                true,
                "Connections refused at the limit.",
                sum(Count::RejectedConnections),
            ),
            (
                "stalled_connections",
                true,
                "Connections closed for want of memory.",
                sum(Count::StalledConnections),
            ),
            ("cmd_get", true, "Keys read.", sum(Count::Gets)),
            ("get_hits", true, "Keys found.", sum(Count::Hits)),
            ("get_misses", true, "Keys not found.", (sum(Count::Gets) - sum(Count::Hits)).max(0.0)),
            ("cmd_set", true, "Stores.", sum(Count::Sets)),
            ("cmd_flush", true, "Flushes.", sum(Count::Flushes)),
            ("failed_requests", true, "Requests that no node answered.", sum(Count::Failures)),
            (
                "refetches",
                true,
                "Values asked for again for want of memory.",
                sum(Count::Refetches),
            ),
            ("auth_cmds", true, "Logins.", sum(Count::Logins)),
            ("auth_errors", true, "Logins refused.", sum(Count::FailedLogins)),
            ("bytes_read", true, "Bytes from clients.", sum(Count::BytesRead)),
            ("bytes_written", true, "Bytes to clients.", sum(Count::BytesWritten)),
            ("buffer_bytes", false, "The part of the buffer budget in use.", buffered as f64),
            ("reloads", true, "Reloads that succeeded.", reloads),
            ("failed_reloads", true, "Reloads that kept the old settings.", failed_reloads),
        ];
        if let Some(expires_at) = *self.certificate_expires_at.get() {
            figures.extend([
                (
                    "tls_handshake_errors",
                    true,
                    "Failed TLS handshakes.",
                    sum(Count::FailedHandshakes),
                ),
                (
                    "tls_certificate_expiry_timestamp_seconds",
                    false,
                    "When the first certificate of the proxy's chain expires.",
                    expires_at as f64,
                ),
            ]);
        }
        figures
    }

    pub fn pool_reports(&self) -> Vec<PoolReport> {
        self.pools.get().iter().map(|(name, forks)| pool_report(name, forks)).collect()
    }
}

fn pool_report(name: &str, forks: &[Client]) -> PoolReport {
    let mut views: Vec<Vec<NodeStats>> = Vec::new();
    for node in forks.iter().flat_map(Client::stats) {
        let is_same = |it: &&mut Vec<NodeStats>| {
            it[0].address == node.address && it[0].is_gutter == node.is_gutter
        };
        match views.iter_mut().find(is_same) {
            Some(others) => others.push(node),
            None => views.push(vec![node]),
        }
    }
    let listed = || views.iter().filter(|it| role(&it[0]) == "member");
    let sum = |count: fn(&NodeStats) -> u64| views.iter().flatten().map(count).sum::<u64>() as f64;
    let mut figures = vec![
        ("nodes", false, "Nodes in the pool's list.", listed().count() as f64),
        (
            "nodes_up",
            false,
            "Those of them that are read from.",
            listed().filter(|it| is_up(it)).count() as f64,
        ),
        ("requests", true, "Commands sent to the pool's nodes.", sum(|it| it.requests)),
        ("errors", true, "Those of them that failed.", sum(|it| it.errors)),
    ];
    let rejected = forks[0].rejected_values() as f64;
    figures.push(("rejected_values", true, "Encrypted values that failed their check.", rejected));
    if let Some(it) = forks[0].near_stats() {
        figures.extend([
            ("near_hits", true, "Reads that the near cache answered.", it.hits as f64),
            ("near_misses", true, "Other reads that it could have.", it.misses as f64),
            ("near_fetches", true, "Its requests to the nodes.", it.fetches as f64),
            ("near_items", false, "Its copies.", it.items as f64),
            ("near_bytes", false, "Their memory.", it.bytes as f64),
            ("near_nodes_heard", false, "Nodes whose copies it can serve.", it.nodes_heard as f64),
        ]);
    }
    if let Some(it) = forks[0].shadow_stats() {
        figures.extend([
            ("shadowed_reads", true, "Reads that the shadow answered too.", it.reads as f64),
            ("shadowed_hits", true, "Their hits in the pool.", it.hits as f64),
            ("shadow_hits", true, "Their hits in the shadow.", it.shadow_hits as f64),
            ("shadowed_seconds", true, "Their time in the pool.", it.time.as_secs_f64()),
            ("shadow_seconds", true, "Their time in the shadow.", it.shadow_time.as_secs_f64()),
            ("shadow_failures", true, "Commands that the shadow missed.", it.failures as f64),
        ]);
    }
    let node = |it: &Vec<NodeStats>| (it[0].address.clone(), role(&it[0]), node_figures(it));
    PoolReport { name: name.into(), figures, nodes: views.iter().map(node).collect() }
}

fn role(node: &NodeStats) -> &'static str {
    match node {
        NodeStats { is_gutter: true, .. } => "gutter",
        NodeStats { is_previous: true, .. } => "previous",
        _ => "member",
    }
}

fn is_up(views: &[NodeStats]) -> bool {
    !views[0].is_down && views[0].missed_writes == 0
}

/// `views` has one for each worker.
fn node_figures(views: &[NodeStats]) -> Vec<Figure> {
    let sum = |count: fn(&NodeStats) -> u64| views.iter().map(count).sum::<u64>() as f64;
    let latencies: Vec<_> = views.iter().filter_map(|it| Some(it.latency?.as_secs_f64())).collect();
    let latency = latencies.iter().sum::<f64>() / latencies.len().max(1) as f64;
    vec![
        ("up", false, "Whether the node is read from.", is_up(views).into()),
        ("requests", true, "Commands sent to the node.", sum(|it| it.requests)),
        ("batches", true, "Writes that carried them.", sum(|it| it.batches)),
        ("hits", true, "Reads that found their key.", sum(|it| it.hits)),
        ("misses", true, "Reads that did not.", sum(|it| it.misses)),
        ("errors", true, "Commands that failed.", sum(|it| it.errors)),
        ("timeouts", true, "Those of them that timed out.", sum(|it| it.timeouts)),
        (
            "rejections",
            true,
            "Commands not sent, since the node was down.",
            sum(|it| it.rejections),
        ),
        ("connections", true, "Connections opened to the node.", sum(|it| it.connections_opened)),
        (
            "latency_seconds",
            false,
            "A moving average of its latency.",
            (latency * 1e6).round() / 1e6,
        ),
        (
            "missed_writes",
            false,
            "Keys and flushes still to be repaired.",
            views[0].missed_writes as f64,
        ),
        ("read_share", false, "The share of its reads that it takes.", views[0].read_share),
    ]
}

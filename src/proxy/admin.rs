//! The commands that are about no one key: flushes and statistics.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::report::Proxy;
use super::worker::Entrance;
use crate::client::wire::{Connection, in_time, unix_now};
use crate::client::{Error, Flush};
use crate::protocol::time::Expiry;
use crate::protocol::words::Words;
use crate::protocol::{Admin, MEMCACHED_VERSION, StatsPage, Voice};
use crate::{logging, sys};

/// What `stats` adds up over the nodes.
const SUMMED: [&str; 20] = [
    "curr_items",
    "total_items",
    "bytes",
    "limit_maxbytes",
    "evictions",
    "reclaimed",
    "expired_unfetched",
    "evicted_unfetched",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
    "cas_hits",
    "cas_misses",
    "cas_badval",
    "cmd_touch",
    "touch_hits",
    "touch_misses",
];
/// Of the figures for size classes, those of which the largest counts.
const NOT_SUMMED: [&str; 5] =
    [":chunk_size", ":chunks_per_page", ":age", ":evicted_time", "active_slabs"];

pub struct Desk<'a> {
    pub proxy: &'a Proxy,
    pub entrance: &'a Entrance,
    pub voice: Voice,
    /// The command as it was sent.
    pub line: &'a [u8],
}

impl Desk<'_> {
    pub async fn run(&self, command: Admin) -> Vec<u8> {
        let word = || Words(self.line.trim_ascii_end()).nth(1).unwrap_or_default().to_vec();
        match command {
            Admin::FlushAll(when) => self.flush(delayed(when), false).await,
            Admin::Invalidate(it) | Admin::InvalidateFleet(it) => {
                let flush =
                    if it.prefix_bytes == 0 { Flush::Tag(word()) } else { Flush::Prefix(word()) };
                self.flush(flush, matches!(command, Admin::InvalidateFleet(_))).await
            }
            Admin::Stats(StatsPage::General) => self.page(self.general().await),
            Admin::Stats(StatsPage::Settings) => self.page(self.settings().await),
            Admin::Stats(StatsPage::Slabs) => self.page(self.merged(&[b"slabs"]).await),
            Admin::Stats(StatsPage::Items) => self.page(self.merged(&[b"items"]).await),
            Admin::Stats(StatsPage::Sizes) => self.page(self.merged(&[b"sizes"]).await),
            Admin::ResetStats => {
                self.proxy.workers.iter().for_each(|worker| worker.reset());
                self.merged(&[b"reset"]).await;
                self.voice.answer(true, "RESET")
            }
            Admin::Verbosity(level) => {
                logging::set_verbosity(level);
                self.voice.answer(true, "OK")
            }
            // As from a server that lacks them, so that clients which probe go on without.
            Admin::Stats(_) | Admin::ListNodes | Admin::Position => {
                self.voice.answer(false, "ERROR")
            }
            _ => self.voice.answer(
                false,
                "CLIENT_ERROR the proxy does not pass this on; send it to each node",
            ),
        }
    }

    async fn flush(&self, flush: Flush, is_for_fleet: bool) -> Vec<u8> {
        let mut flushes = Vec::new();
        for (_, client) in &self.entrance.clients {
            flushes.push(client.flush(&flush, is_for_fleet));
        }
        match join_all(flushes).await.into_iter().collect::<Result<(), Error>>() {
            Ok(()) => self.voice.answer(true, "OK"),
            Err(error) => self.voice.fail(error),
        }
    }

    fn page(&self, stats: Vec<(String, String)>) -> Vec<u8> {
        let mut out = Vec::new();
        stats.iter().for_each(|(name, value)| self.voice.stat(&mut out, name, value));
        out.extend(self.voice.answer(true, "END"));
        out
    }

    async fn general(&self) -> Vec<(String, String)> {
        let (nodes, (user, system)) = (self.merged(&[]).await, sys::cpu_time());
        let own = [
            ("pid", std::process::id().to_string()),
            ("uptime", self.proxy.started.elapsed().as_secs().max(1).to_string()),
            ("time", unix_now().to_string()),
            ("version", MEMCACHED_VERSION.into()),
            ("corecache_proxy_version", env!("CARGO_PKG_VERSION").into()),
            ("pointer_size", usize::BITS.to_string()),
            ("rusage_user", format!("{:.6}", user.as_secs_f64())),
            ("rusage_system", format!("{:.6}", system.as_secs_f64())),
        ];
        let mut page: Vec<_> = own.map(|(name, value)| (name.to_owned(), value)).into();
        page.extend(self.proxy.figures().iter().map(|it| (it.0.into(), it.3.to_string())));
        page.extend(SUMMED.map(|name| (name.into(), figure(&nodes, name))));
        let mut pools = self.proxy.pool_reports();
        pools.retain(|pool| self.entrance.clients.iter().any(|(name, _)| *name == pool.name));
        for pool in pools {
            let name = &pool.name;
            page.extend(
                pool.figures.iter().map(|it| (format!("pool:{name}:{}", it.0), it.3.to_string())),
            );
            for (address, role, figures) in &pool.nodes {
                let node = format!("{role}:{name}:{}", address.as_bytes().escape_ascii())
                    .replace(' ', "\\x20");
                page.extend(
                    figures.iter().map(|it| (format!("{node}:{}", it.0), it.3.to_string())),
                );
            }
        }
        page
    }

    async fn settings(&self) -> Vec<(String, String)> {
        let own = self.proxy.figures();
        let own = |name| own.iter().find(|it| it.0 == name).map_or(0.0, |it| it.3).to_string();
        let page = [
            ("maxbytes", figure(&self.merged(&[]).await, "limit_maxbytes")),
            ("maxconns", own("max_connections")),
            ("num_threads", own("threads")),
            ("item_size_max", self.entrance.item_bytes_max.to_string()),
        ];
        page.map(|(name, value)| (name.to_owned(), value)).into()
    }

    /// The numbers of one page, over the nodes that answer.
    async fn merged(&self, page: &[&[u8]]) -> Vec<(String, String)> {
        let (_turn, endpoints) = (self.proxy.inquiries.acquire().await, self.entrance.endpoints());
        let mut inquiries = Vec::new();
        for endpoint in &endpoints {
            inquiries.push(in_time(endpoint.timeout, async {
                Connection::open(endpoint).await?.stats(page).await
            }));
        }
        let (mut sums, mut places) = (Vec::<(String, u64)>::new(), HashMap::new());
        for (name, value) in join_all(inquiries).await.into_iter().flatten().flatten() {
            let Ok(value) = value.parse::<u64>() else { continue };
            let at = *places.entry(name.clone()).or_insert(sums.len());
            let is_summed = !NOT_SUMMED.iter().any(|ending| name.ends_with(ending));
            match sums.get_mut(at) {
                Some((_, sum)) if is_summed => *sum = sum.saturating_add(value),
                Some((_, most)) => *most = value.max(*most),
                None => sums.push((name, value)),
            }
        }
        sums.into_iter().map(|(name, sum)| (name, sum.to_string())).collect()
    }
}

fn figure(page: &[(String, String)], name: &str) -> String {
    crate::client::wire::stat(page, name).unwrap_or("0").into()
}

fn delayed(when: Option<Expiry>) -> Flush {
    let secs = match when {
        Some(Expiry::InSecs(secs)) => secs.into(),
        Some(Expiry::AtUnix(unix)) => u64::from(unix).saturating_sub(unix_now()),
        Some(Expiry::Never) | None => 0,
    };
    if secs == 0 { Flush::All } else { Flush::AllAt(Instant::now() + Duration::from_secs(secs)) }
}

//! `stats settings`

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::{Page, Snapshot};
use crate::config::{Address, Policy, Protocols};
use crate::stats::Bands;

/// memcached's threads for these do not exist here. Monitoring tools expect the names.
const ABSENT_MACHINERY: &[(&str, &str)] = &[
    ("lru_crawler", "no"),
    ("lru_crawler_sleep", "0"),
    ("lru_crawler_tocrawl", "0"),
    ("lru_maintainer_thread", "no"),
    ("lru_segmented", "no"),
    ("hot_lru_pct", "0"),
    ("warm_lru_pct", "0"),
    ("hot_max_factor", "0.00"),
    ("warm_max_factor", "0.00"),
    ("temp_lru", "no"),
];

fn yes_no(value: bool) -> &'static str {
    if value { "yes" } else { "no" }
}

fn path_or_null(path: Option<&Path>) -> String {
    path.map_or("NULL".into(), |path| path.to_string_lossy().escape_debug().to_string())
}

pub fn write(page: &mut Page, server: &Snapshot) {
    let (facts, config) = (server.facts, &server.facts.config);
    let (mut tcp, mut udp, mut unix) = (Vec::new(), None, None);
    for listener in &config.listeners {
        match &listener.address {
            Address::Tcp(_) if listener.core.is_some() => {}
            Address::Tcp(address) => tcp.push(address),
            Address::Udp(address) => udp = udp.or(Some(address.port())),
            Address::Unix { path, mode } => unix = Some((path.as_path(), *mode)),
        }
    }
    let hosts: Vec<String> = tcp.iter().map(|address| address.ip().to_string()).collect();
    page.stat("maxbytes", server.limit_bytes);
    page.stat("maxconns", config.connections_max);
    page.stat("tcpport", tcp.first().map_or(0, |address| address.port()));
    page.stat("udpport", udp.unwrap_or(0));
    page.stat("inter", if hosts.is_empty() { "NULL".into() } else { hosts.join(",") });
    page.stat("verbosity", facts.verbosity.load(Relaxed));
    page.stat("evictions", if config.evicts { "on" } else { "off" });
    page.stat("domain_socket", path_or_null(unix.map(|(path, _)| path)));
    page.stat("umask", format_args!("{:o}", unix.map_or(0o700, |(_, mode)| mode)));
    page.stat("shutdown_command", yes_no(config.allows_shutdown));
    page.stat(
        "growth_factor",
        format_args!("{:.2}", config.growth_factor.unwrap_or(Bands::DEFAULT_FACTOR)),
    );
    page.stat("chunk_size", config.smallest_item_bytes.unwrap_or(Bands::DEFAULT_SMALLEST_BYTES));
    page.stat("num_threads", config.threads);
    page.stat("stat_key_prefix", facts.prefix_delimiter().escape_ascii());
    page.stat("detail_enabled", yes_no(facts.counts_prefixes.load(Relaxed)));
    page.stat("reqs_per_event", config.requests_per_turn);
    page.stat("cas_enabled", yes_no(config.has_cas));
    page.stat("tcp_backlog", config.backlog);
    page.stat(
        "binding_protocol",
        match config.listeners[0].protocols {
            Protocols::Both => "auto-negotiate",
            Protocols::Text => "ascii",
            Protocols::Binary => "binary",
        },
    );
    page.stat("auth_enabled_sasl", yes_no(config.passwords.sasl.is_some()));
    page.stat("auth_enabled_ascii", yes_no(config.passwords.text.is_some()));
    page.stat("item_size_max", config.item_bytes_max);
    page.stat("maxconns_fast", "yes");
    page.stat("slab_reassign", "yes");
    page.stat("slab_automove", 1);
    page.stat("flush_enabled", yes_no(config.allows_flush));
    page.stat("dump_enabled", yes_no(config.allows_dumps));
    page.stat("idle_timeout", config.idle_timeout_secs.unwrap_or(0));
    page.stat("track_sizes", yes_no(config.tracks_sizes));
    page.stat("client_flags_size", 4);
    page.stat("memory_file", path_or_null(config.restart.as_ref().map(|it| it.path.as_path())));
    ABSENT_MACHINERY.iter().for_each(|(name, value)| page.stat(name, value));
    page.stat("ssl_enabled", yes_no(config.tls.is_some()));
    if let Some(tls) = &config.tls {
        page.stat("ssl_chain_cert", path_or_null(Some(&tls.chain)));
        page.stat("ssl_key", path_or_null(Some(&tls.key)));
        page.stat("ssl_ca_cert", path_or_null(tls.client_authorities.as_deref()));
        page.stat("ssl_verify_mode", tls.verify_mode);
        page.stat("ssl_session_cache", yes_no(tls.resumes_sessions));
        page.stat("ssl_min_version", if tls.allows_tls_1_2 { "tlsv1.2" } else { "tlsv1.3" });
    }
    page.stat("eviction_policy", if config.policy == Policy::Lru { "lru" } else { "adaptive" });
    page.stat("io_driver", facts.driver);
}

//! What becomes of each `-o` option, and of the memcached flags that have no effect here.

use std::path::PathBuf;

use super::flash::{FlashKnob, FlashOptions};
use super::values;
use Treatment::{Honoured, Ignored, Refused};

#[derive(Clone, Copy)]
pub enum Treatment {
    /// With its line of help, and the reader of its value.
    Honoured(&'static str, fn(&mut Options, &str) -> Result<(), String>),
    /// It tunes something that corecache lacks. One log line gives this reason.
    Ignored(&'static str),
    /// Ignoring it would mislead. The error gives this reason.
    Refused(&'static str),
}

/// Names that start with a dash are flags. A test keeps `docs/configuration.md` in step.
pub const TABLE: &[(&[&str], Treatment)] = &[
    (
        &["idle_timeout"],
        Honoured(
            "Close a connection after this many idle seconds; 0 is never",
            |options, value| {
                values::number(value, 0..=u32::MAX).map(|secs| options.idle_timeout_secs = secs)
            },
        ),
    ),
    (
        &["track_sizes"],
        Honoured("Turn on `stats sizes`", |options, _| {
            options.tracks_sizes = true;
            Ok(())
        }),
    ),
    (
        &["ssl_chain_cert"],
        Honoured("PEM file of the server's certificate chain", |options, value| {
            path(value).map(|path| options.chain = Some(path))
        }),
    ),
    (
        &["ssl_key"],
        Honoured("PEM file of the private key, if the chain's file lacks it", |options, value| {
            path(value).map(|path| options.key = Some(path))
        }),
    ),
    (
        &["ssl_keyformat"],
        Honoured("Format of the key; only 1 (PEM) is read", |_, value| match value {
            "1" | "PEM" | "pem" => Ok(()),
            _ => Err("only PEM keys are read; convert the key with `openssl pkey`".into()),
        }),
    ),
    (
        &["ssl_ca_cert"],
        Honoured("PEM file of the authorities that sign client certificates", |options, value| {
            path(value).map(|path| options.client_authorities = Some(path))
        }),
    ),
    (
        &["ssl_verify_mode"],
        Honoured(
            "Client certificates: 0 none (default), 1 optional, 2 or 3 required",
            |options, value| values::number(value, 0..=3).map(|mode| options.verify_mode = mode),
        ),
    ),
    (
        &["ssl_min_version"],
        Honoured(
            "Oldest TLS: 2 is 1.2 (default), 3 is 1.3; 0 and 1 are raised to 2",
            |options, value| {
                let minor = value.strip_prefix("tlsv1.").unwrap_or(value);
                values::number(minor, 0..=3).map(|minor| options.tls_minor_min = Some(minor))
            },
        ),
    ),
    (
        &["ssl_session_cache"],
        Honoured("Let clients resume TLS sessions", |options, _| {
            options.resumes_sessions = true;
            Ok(())
        }),
    ),
    (
        &["ext_path"],
        Honoured(
            "Keep large values on flash, in FILE:SIZE[:BUCKET]; may be repeated",
            |options, value| options.flash.add_path(value),
        ),
    ),
    (
        &["ext_item_size"],
        Honoured(
            "Only items of this many bytes or more move to flash (default 512)",
            |options, value| options.turn(FlashKnob::ItemSize, value),
        ),
    ),
    (
        &["ext_item_age"],
        Honoured(
            "Move items that were idle for this many seconds, even with memory free",
            |options, value| options.turn(FlashKnob::ItemAge, value),
        ),
    ),
    (
        &["ext_low_ttl"],
        Honoured(
            "Items with fewer seconds to live share segments of their own",
            |options, value| options.turn(FlashKnob::LowTtl, value),
        ),
    ),
    (
        &["ext_recache_rate"],
        Honoured(
            "One in so many repeated reads brings a value up; 0 is never (default 1)",
            |options, value| options.turn(FlashKnob::RecacheRate, value),
        ),
    ),
    (&["modern", "no_modern"], Ignored("corecache has one set of defaults")),
    (
        &["hashpower", "hash_algorithm", "no_hashexpand"],
        Ignored("the index has its own hash and grows in small steps"),
    ),
    (
        &[
            "slab_reassign",
            "no_slab_reassign",
            "slab_automove",
            "no_slab_automove",
            "slab_automove_ratio",
            "slab_automove_window",
            "slab_automove_freeratio",
        ],
        Ignored("pages always move between size classes as needed"),
    ),
    (&["slab_sizes"], Ignored("size classes come from -f and -n")),
    (&["slab_chunk_max", "no_chunked_items"], Ignored("large items have a fixed chunk size")),
    (
        &["lru_crawler", "no_lru_crawler", "lru_crawler_sleep", "lru_crawler_tocrawl"],
        Ignored("each thread sweeps its own expired items"),
    ),
    (
        &[
            "lru_maintainer",
            "no_lru_maintainer",
            "hot_lru_pct",
            "warm_lru_pct",
            "hot_max_factor",
            "warm_max_factor",
            "temporary_ttl",
            "tail_repair_time",
        ],
        Ignored("it tunes memcached's own LRU"),
    ),
    (
        &["maxconns_fast", "no_maxconns_fast"],
        Ignored("a connection beyond -c is always turned away at once"),
    ),
    (
        &[
            "read_buf_mem_limit",
            "resp_obj_mem_limit",
            "watcher_logbuf_size",
            "worker_logbuf_size",
            "ssl_wbuf_size",
            "inline_ascii_resp",
            "no_inline_ascii_resp",
        ],
        Ignored("corecache manages its own buffers"),
    ),
    (
        &["drop_privileges", "no_drop_privileges", "relaxed_privileges"],
        Ignored("corecache installs no system call filter; its systemd unit has one"),
    ),
    (&["ssl_ciphers"], Ignored("only forward-secret AEAD suites are offered")),
    (&["ssl_kernel_tls"], Ignored("TLS is done in the process")),
    (
        &[
            "ext_page_size",
            "ext_page_count",
            "ext_wbuf_size",
            "ext_threads",
            "ext_io_depth",
            "ext_compact_under",
            "ext_drop_under",
            "ext_drop_unread",
            "ext_max_frag",
            "ext_max_sleep",
        ],
        Ignored("the flash tier sizes and cleans its segments by itself"),
    ),
    (
        &["proxy_arg", "proxy_uring", "proxy_memprofile"],
        Ignored("it tunes the proxy, which is off"),
    ),
    (&["-N"], Ignored("the kernel spreads connections over the threads")),
    (
        &["proxy_config"],
        Refused("there is no proxy in the server; corecache-proxy is a program of its own"),
    ),
    (&["sock_cookie_id"], Refused("sockets are not marked, so firewall rules would not match")),
    (
        &["expirezero_does_not_evict"],
        Refused("items with no expiry would still be evicted; -M stops all eviction"),
    ),
];

#[derive(Default)]
pub struct Options {
    pub idle_timeout_secs: u32,
    pub tracks_sizes: bool,
    pub chain: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_authorities: Option<PathBuf>,
    pub verify_mode: u8,
    pub tls_minor_min: Option<u8>,
    pub resumes_sessions: bool,
    pub flash: FlashOptions,
    /// A log line for each that was ignored.
    pub ignored: Vec<String>,
}

impl Options {
    /// The value of one `-o`.
    pub fn add_list(&mut self, list: &str) -> Result<(), String> {
        for option in list.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            self.add(name.trim(), value.trim())?;
        }
        Ok(())
    }

    /// A space in a list of `-o` must not drop the rest, which may be what verifies clients.
    pub fn refuse_stray(word: &std::ffi::OsStr) -> Result<(), String> {
        let word = word.to_string_lossy();
        let name = word.trim_start_matches(',').split(['=', ',']).next().unwrap_or_default();
        match TABLE.iter().any(|(names, _)| names.contains(&name)) {
            true => Err(format!("{name} belongs to -o, whose list must have no spaces")),
            false => Ok(()),
        }
    }

    fn turn(&mut self, knob: FlashKnob, value: &str) -> Result<(), String> {
        values::number(value, 0..=u32::MAX).map(|it| self.flash.knobs[knob as usize] = Some(it))
    }

    pub fn add(&mut self, name: &str, value: &str) -> Result<(), String> {
        let row = TABLE.iter().find(|(names, _)| names.contains(&name));
        match row.ok_or_else(|| format!("there is no option {name:?}"))?.1 {
            Honoured(_, set) => set(self, value).map_err(|error| format!("{name}: {error}")),
            Refused(reason) => Err(format!("{name} is refused: {reason}")),
            Ignored(reason) => {
                let flag = if name.starts_with('-') { "" } else { "-o " };
                let line = format!("ignoring {flag}{name}: {reason}");
                if !self.ignored.contains(&line) {
                    self.ignored.push(line);
                }
                Ok(())
            }
        }
    }
}

/// Names only what is honoured, since memcached's tests and tools read `-h` for features.
pub fn help() -> String {
    let mut help = String::from("Options of -o:\n");
    for (names, treatment) in TABLE {
        if let Honoured(text, _) = treatment {
            help += &format!("  {:<19}{text}\n", names[0]);
        }
    }
    help + "\nOptions that tune memcached's internals are ignored, each with a log line."
}

fn path(value: &str) -> Result<PathBuf, String> {
    if value.is_empty() { Err("expected =FILE".into()) } else { Ok(value.into()) }
}

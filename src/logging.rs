//! Log lines on standard error. A thread of their own writes them, so that no core waits for a
//! slow reader.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, SystemTime};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::sys;

/// Lines beyond this many are dropped.
const QUEUED_LINES_MAX: usize = 1024;
const FLUSH_WAIT: Duration = Duration::from_secs(1);
const FAILED_LOGIN_PAUSE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Plain,
    Json,
}

enum Message {
    Line(String),
    Flush(SyncSender<()>),
}

struct Logger {
    queue: SyncSender<Message>,
    format: Format,
}

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
static LOGGER: OnceLock<Logger> = OnceLock::new();

impl Format {
    pub fn without_time(self) -> Self {
        if self == Self::Text { Self::Plain } else { self }
    }

    fn line(self, level: Level, message: &str) -> String {
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let (name, prefix) = match level {
            Level::Error => ("error", "error: "),
            Level::Warn => ("warning", "warning: "),
            Level::Info => ("info", ""),
            Level::Debug | Level::Trace => ("debug", ""),
        };
        match self {
            Self::Text => format!("{time} {prefix}{message}\n"),
            Self::Plain => format!("{prefix}{message}\n"),
            Self::Json => {
                let message = serde_json::Value::from(message);
                format!("{{\"time\":\"{time}\",\"level\":\"{name}\",\"message\":{message}}}\n")
            }
        }
    }
}

/// systemd names the stream, since a child of the service may have another.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(std::io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// For the programs. An application that embeds the server brings its own logger.
pub fn start(verbosity: u32, format: Format) -> std::io::Result<()> {
    let format = if is_journal() { format.without_time() } else { format };
    let (queue, receiver) = mpsc::sync_channel(QUEUED_LINES_MAX);
    // A closed log is no reason to stop serving.
    let write = |line: String| drop(std::io::stderr().write_all(line.as_bytes()));
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for message in receiver {
            if let count @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
                write(format.line(
                    Level::Warn,
                    &format!("{count} lines were dropped, as the log is read too slowly"),
                ));
            }
            match message {
                Message::Line(line) => write(line),
                Message::Flush(done) => drop(done.try_send(())),
            }
        }
    })?;
    log::set_logger(LOGGER.get_or_init(|| Logger { queue, format }))
        .map_err(std::io::Error::other)?;
    set_verbosity(verbosity);
    Ok(())
}

pub fn set_verbosity(level: u32) {
    if LOGGER.get().is_some() {
        log::set_max_level(
            [LevelFilter::Info, LevelFilter::Debug, LevelFilter::Trace][level.min(2) as usize],
        );
    }
}

/// Why a program ends, in the form of its log if that has started.
pub fn last_words(program: &str, cause: &str) -> String {
    match LOGGER.get().map_or(Format::Plain, |it| it.format) {
        Format::Json => Format::Json.line(Level::Error, cause),
        format => format.line(Level::Info, &format!("{program}: {cause}")),
    }
}

/// At a limited rate. The name is left out, since it may be a password in the wrong place.
pub fn failed_login(peer: Option<std::net::SocketAddr>) {
    static QUIET_UNTIL_MILLIS: AtomicU64 = AtomicU64::new(0);
    static UNLOGGED: AtomicU64 = AtomicU64::new(0);
    let now = sys::time_since_boot().as_millis() as u64;
    let pause = |until| (now >= until).then_some(now + FAILED_LOGIN_PAUSE.as_millis() as u64);
    if QUIET_UNTIL_MILLIS.fetch_update(Relaxed, Relaxed, pause).is_err() {
        UNLOGGED.fetch_add(1, Relaxed);
        return;
    }
    let from = peer.map(|it| format!(" from {it}")).unwrap_or_default();
    match UNLOGGED.swap(0, Relaxed) {
        0 => log::warn!("a login{from} has failed"),
        count => log::warn!("a login{from} has failed, and {count} more since the last such line"),
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("corecache")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            let line = self.format.line(record.level(), &record.args().to_string());
            DROPPED_LINES
                .fetch_add(self.queue.try_send(Message::Line(line)).is_err().into(), Relaxed);
        }
    }

    fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        if self.queue.try_send(Message::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(FLUSH_WAIT);
        }
    }
}

//! Log lines on standard error. A thread of their own writes them, so that no core waits for a
//! slow reader.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use log::{LevelFilter, Log, Metadata, Record};

/// Lines beyond this many are dropped.
const QUEUED_LINES_MAX: usize = 1024;
const FLUSH_WAIT: Duration = Duration::from_secs(1);

enum Message {
    Line(String),
    Flush(SyncSender<()>),
}

struct Logger(SyncSender<Message>);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
static LOGGER: OnceLock<Logger> = OnceLock::new();

/// For the `corecache` program. An application that embeds the server brings its own logger.
pub fn start(verbosity: u32) -> std::io::Result<()> {
    let (sender, receiver) = mpsc::sync_channel(QUEUED_LINES_MAX);
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for message in receiver {
            if let count @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
                let _ = writeln!(
                    std::io::stderr(),
                    "warning: {count} lines were dropped, as the log is read too slowly"
                );
            }
            // A closed log is no reason to stop serving.
            match message {
                Message::Line(line) => drop(std::io::stderr().write_all(line.as_bytes())),
                Message::Flush(done) => drop(done.try_send(())),
            }
        }
    })?;
    log::set_logger(LOGGER.get_or_init(|| Logger(sender))).map_err(std::io::Error::other)?;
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

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("corecache")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            let prefix = match record.level() {
                log::Level::Error => "error: ",
                log::Level::Warn => "warning: ",
                _ => "",
            };
            let queued = self.0.try_send(Message::Line(format!("{prefix}{}\n", record.args())));
            DROPPED_LINES.fetch_add(queued.is_err().into(), Relaxed);
        }
    }

    fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        if self.0.try_send(Message::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(FLUSH_WAIT);
        }
    }
}

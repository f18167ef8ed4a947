//! What can go wrong, each as one line for the user.

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;
use std::{fmt, io};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error("{server}: {failure}")]
    Run { server: String, failure: Failure },
    #[error("{server}: bad replies: {count}; the first: {first}")]
    BadReplies { server: String, count: u64, first: String },
    #[error("{server} {problem}")]
    Process { server: String, problem: String },
    #[error("{place}: {problem}")]
    Trace { place: String, problem: String },
}

impl Error {
    /// For `map_err`: `action` completes the sentence "cannot ...".
    pub fn system<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |source| Self::System { action: action.into(), source: source.into() }
    }

    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::Usage(_) => ExitCode::from(2),
            _ => ExitCode::FAILURE,
        }
    }
}

/// Why a run cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the server closed a connection")]
    Closed,
    #[error("no reply within {0:?}")]
    Silent(Duration),
    #[error("unexpected reply {0}")]
    OutOfStep(Quoted),
    #[error("{}", super::login::WANTED)]
    WantsLogin,
    #[error("wrong value for key {0}")]
    WrongValue(Quoted),
    #[error("{0}")]
    Io(io::Error),
}

impl Failure {
    pub fn unexpected(reply: &[u8]) -> Self {
        match super::login::is_wanted_by(reply) {
            true => Self::WantsLogin,
            false => Self::OutOfStep(Quoted::new(reply)),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

/// A path, made safe to show on a terminal.
pub fn shown_path(path: &Path) -> String {
    path.to_string_lossy().escape_debug().to_string()
}

/// Bytes from a server or a file, made short and safe to show on a terminal.
#[derive(Debug)]
pub struct Quoted(String);

impl Quoted {
    const MAX_BYTES: usize = 200;

    pub fn new(bytes: &[u8]) -> Self {
        let shown = &bytes[..bytes.len().min(Self::MAX_BYTES)];
        let cut = if shown.len() < bytes.len() { "..." } else { "" };
        Self(format!("\"{}\"{cut}", shown.escape_ascii()))
    }
}

impl fmt::Display for Quoted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

//! What can go wrong. Every message is already safe to show.

use crate::client::{self, ErrorKind};

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The server is down, silent or garbled.
    #[error("{0}")]
    Unreachable(String),
    /// The server works, but not for this client or this command.
    #[error("{0}")]
    Refused(String),
    /// The fault is in the arguments or on this machine.
    #[error("{0}")]
    Local(String),
}

impl From<client::Error> for Error {
    fn from(error: client::Error) -> Self {
        match error.kind() {
            ErrorKind::InvalidInput => Self::Local(error.to_string()),
            ErrorKind::Refused => Self::Refused(error.to_string()),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl Error {
    /// For `map_err`: "cannot `action`: cause".
    pub fn cannot<E: std::fmt::Display>(action: impl std::fmt::Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Local(format!("cannot {action}: {cause}"))
    }

    pub fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Unreachable(message) => Self::Unreachable(format!("{place}: {message}")),
            Self::Refused(message) => Self::Refused(format!("{place}: {message}")),
            Self::Local(message) => Self::Local(format!("{place}: {message}")),
        }
    }
}

//! What can go wrong.

use std::fmt;

/// A failed call. It displays as one line, with whatever a server sent escaped.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// False only if the request certainly had no effect.
    pub(super) may_have_acted: bool,
    origin: Origin,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Origin {
    Connection,
    /// The node has answered the command with it.
    Answer,
    /// The node is not asked until it has been repaired.
    Arrears,
}

/// The class of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A bad key, value or setting. Nothing was sent.
    InvalidInput,
    /// The node is down or garbled, or its circuit breaker is open.
    Unavailable,
    /// The node did not answer in time. A write may still take effect.
    TimedOut,
    /// The node works, but refused the login, the TLS handshake or the command.
    Refused,
    /// The stored value is not of the type asked for.
    Decode,
    /// Other writers won every attempt of an [`update`](super::Client::update).
    Contended,
    /// The call was dropped. Only a [`FailedWrite`](super::FailedWrite) has this kind.
    Cancelled,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), may_have_acted: false, origin: Origin::Connection }
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(super) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(super) fn refused(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    pub(super) fn held() -> Self {
        let error = Self::unavailable("not asked, since it is down or has missed writes");
        Self { origin: Origin::Arrears, ..error }
    }

    pub(super) fn answered(self) -> Self {
        Self { origin: Origin::Answer, ..self }
    }

    pub(super) fn is_held(&self) -> bool {
        self.origin == Origin::Arrears
    }

    pub(crate) fn is_answer(&self) -> bool {
        self.origin == Origin::Answer
    }

    pub(super) fn is_outage(&self) -> bool {
        matches!(self.kind, ErrorKind::Unavailable | ErrorKind::TimedOut)
    }

    pub(super) fn after_sending(self) -> Self {
        Self { may_have_acted: true, ..self }
    }

    pub(super) fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Other people's text, short and with nothing that a terminal or a log would act on.
pub(super) fn quoted(text: &[u8]) -> String {
    const BYTES_MAX: usize = 200;
    text[..text.len().min(BYTES_MAX)].escape_ascii().to_string()
}

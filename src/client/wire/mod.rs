//! One connection to one server, and the commands and replies that cross it.

mod address;
mod certificate;
mod command;
mod connection;
mod der;
mod names;
mod reply;
mod tls;
mod verifier;

use std::time::Duration;

pub use address::{Address, DEFAULT_PORT};
#[cfg(feature = "server")]
pub use command::WireKey;
pub use command::{Command, Condition, Expiry, Verb, tag_flag};
pub use connection::{Connection, Endpoint, Login, stat};
pub use names::Names;
pub use reply::{Incoming, Reply, Source, Status, Token, number, unexpected};
pub use tls::Tls;
#[cfg(feature = "server")]
pub use {
    certificate::Restated,
    connection::WANTS_LOGIN,
    tls::PLAIN_PORT,
    verifier::{Authorities, Verifier, identity, provider},
};

use super::{Error, ErrorKind};

pub const KEY_BYTES_MAX: usize = 250;
/// What fits into [`KEY_BYTES_MAX`] as base64.
pub const BINARY_KEY_BYTES_MAX: usize = KEY_BYTES_MAX / 4 * 3;
/// Key and value together, under the smallest `-I`.
pub const ITEM_BYTES_SURE: usize = 900;
/// The largest `-I`.
pub const VALUE_BYTES_MAX: u64 = 1 << 30;

/// Whether `bytes` would not stay one argument of a command line.
pub fn needs_base64(bytes: &[u8]) -> bool {
    bytes.iter().any(|byte| b" \r\n\0".contains(byte))
}

pub fn is_word(bytes: &[u8]) -> bool {
    (1..=255).contains(&bytes.len()) && !needs_base64(bytes)
}

pub async fn in_time<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::TimedOut, format!("no answer within {limit:?}")).after_sending())
    })
}

pub fn closed() -> Error {
    Error::unavailable("the server closed the connection")
}

pub fn io_failure(error: std::io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        // It can quote the names in the server's certificate.
        Some(tls) => {
            let cause = tls.to_string().replace(|it: char| it.is_control() || !it.is_ascii(), "?");
            Error::refused(format!("TLS failed: {cause}"))
        }
        None if error.kind() == std::io::ErrorKind::UnexpectedEof => closed(),
        None => Error::unavailable(error.to_string()),
    }
}

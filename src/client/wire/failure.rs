//! Timeouts and failures of a connection become the client's errors.

use std::time::Duration;

use crate::client::error::{Error, ErrorKind};

pub async fn in_time<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let outcome = tokio::time::timeout(limit, work).await;
    outcome.unwrap_or_else(|_| Err(timed_out(limit).after_sending()))
}

pub fn timed_out(limit: Duration) -> Error {
    Error::new(ErrorKind::TimedOut, format!("no answer within {limit:?}"))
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

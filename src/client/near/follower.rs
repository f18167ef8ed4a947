//! One connection to one node's change feed.
//!
//! An answer holds every change up to a moment after it was asked for. So it vouches for that time on
//! this machine's clock, however long it has been on its way.

use std::time::Duration;

use super::change;
use crate::client::error::Error;
use crate::client::wire::{Connection, Endpoint, in_time, is_error_line, unexpected};

const WAIT_MAX: Duration = Duration::from_secs(5);

pub struct Follower {
    connection: Connection,
    request: Vec<u8>,
    patience: Duration,
}

impl Follower {
    pub async fn open(
        endpoint: &Endpoint,
        prefixes: &[Vec<u8>],
        staleness: Duration,
    ) -> Result<Self, Error> {
        let mut connection = Connection::open(endpoint).await?;
        match in_time(endpoint.timeout, connection.ask(&change::subscribe_line(prefixes))).await? {
            b"OK" => {}
            b"ERROR" => {
                let cause = "the server has no change feed, so a near cache must do without one";
                return Err(Error::refused(cause));
            }
            line => return Err(unexpected(line)),
        }
        // One answer must vouch until the end of the next.
        let wait = (staleness / 4).min(WAIT_MAX);
        let request = format!("changes {}\r\n", wait.as_millis()).into();
        Ok(Self { connection, request, patience: wait + endpoint.timeout })
    }

    /// Gives `hear` each line of one answer.
    pub async fn poll(&mut self, mut hear: impl FnMut(&[u8])) -> Result<(), Error> {
        in_time(self.patience, async {
            self.connection.send(&self.request).await?;
            loop {
                match self.connection.incoming.line().await? {
                    b"END" => return Ok(()),
                    line if is_error_line(line) => return Err(unexpected(line)),
                    line => hear(line),
                }
            }
        })
        .await
    }
}

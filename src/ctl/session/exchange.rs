//! A [`Session`] sends commands to one server and waits for each reply.

use std::sync::LazyLock;
use std::time::Duration;

use crate::client::blocking::Background;
use crate::client::wire::{Address, Command, Connection, Endpoint, Reply, Verb, in_time};
use crate::client::{self, discovery};
use crate::ctl::error::Error;
use crate::ctl::page::Page;

static BACKGROUND: LazyLock<Result<Background, client::Error>> = LazyLock::new(Background::start);

/// After any error but [`Error::Refused`] it may be out of step, and must be dropped.
pub struct Session {
    pub(super) connection: Connection,
    timeout: Duration,
    is_tls: bool,
}

impl Session {
    pub fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let connection = background()?.wait(Connection::open(endpoint))?;
        Ok(Self { connection, timeout: endpoint.timeout, is_tls: endpoint.address.is_tls() })
    }

    /// `page` is empty for the general statistics.
    pub fn stats(&mut self, page: &[&[u8]]) -> Result<Page, Error> {
        self.step(async |connection| connection.stats(page).await).map(Page)
    }

    /// An empty page from a server that lacks it, or keeps it from this user.
    pub fn stats_if_offered(&mut self, page: &str) -> Result<Page, Error> {
        self.step(async |connection| connection.stats_if_offered(page).await).map(Page)
    }

    /// The live nodes of this server's fleet.
    pub fn fleet(&mut self) -> Result<Vec<Address>, Error> {
        let is_tls = self.is_tls;
        self.step(async |connection| discovery::list_addresses(connection, is_tls).await)
    }

    /// `command` is `flush_prefix` or `flush_tag`.
    pub fn flush(&mut self, command: &str, word: &[u8], reaches_fleet: bool) -> Result<(), Error> {
        match self.ask(&Command::flush(command, word, reaches_fleet)) {
            Err(_) if self.connection.incoming.last_line() == b"ERROR" => {
                Err(Error::Refused(format!("the server lacks {command}, as memcached does")))
            }
            result => result.map(drop),
        }
    }

    pub(super) fn ask(&mut self, command: &Command) -> Result<Reply, Error> {
        self.send(&command.bytes)?;
        self.reply(command.verb)
    }

    pub(super) fn send(&mut self, request: &[u8]) -> Result<(), Error> {
        self.step(async |connection| connection.send(request).await)
    }

    pub(super) fn reply(&mut self, verb: Verb) -> Result<Reply, Error> {
        self.step(async |connection| connection.incoming.reply(verb).await)
    }

    pub(super) fn line(&mut self) -> Result<Vec<u8>, Error> {
        self.step(async |connection| connection.incoming.line().await.map(Vec::from))
    }

    /// Each step has the whole timeout.
    pub(super) fn step<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, client::Error>,
    ) -> Result<T, Error> {
        Ok(background()?.wait(in_time(self.timeout, work(&mut self.connection)))?)
    }
}

fn background() -> Result<&'static Background, Error> {
    BACKGROUND.as_ref().map_err(|error| Error::Local(error.to_string()))
}

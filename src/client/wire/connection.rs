//! Connecting, logging in, and asking one thing at a time. Callers set the time limits.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::address::Address;
use super::failure::{in_time, io_failure};
use super::names::Names;
use super::reply::{Incoming, unexpected};
use super::tls::{PLAIN_PORT, Tls};
use crate::client::error::{Error, ErrorKind};
use crate::client::limits::is_word;

/// Room for `stats conns` on a server with 200,000 connections.
const PAGE_BYTES_MAX: usize = 32 << 20;

pub const WANTS_LOGIN: &str = "the server wants a login";

/// A server, and all that it takes to reach it.
#[derive(Clone)]
pub struct Endpoint {
    pub address: Address,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    pub timeout: Duration,
    pub names: Names,
}

/// `user password`
#[derive(Clone)]
pub struct Login(Vec<u8>);

impl Login {
    pub fn new(user: &str, password: &[u8]) -> Result<Self, Error> {
        if !is_word(user.as_bytes()) {
            return Err(Error::invalid("a user's name has 1 to 255 bytes and no spaces"));
        }
        if !(1..=255).contains(&password.len()) {
            return Err(Error::invalid("a password has 1 to 255 bytes"));
        }
        Ok(Self([user.as_bytes(), password].join(&b' ')))
    }

    /// The `set` that logs in.
    pub fn request(&self) -> Vec<u8> {
        [format!("set auth 0 0 {}\r\n", self.0.len()).as_bytes(), &self.0, b"\r\n"].concat()
    }

    /// As SASL PLAIN sends it.
    #[cfg(feature = "server")]
    pub fn plain(&self) -> Vec<u8> {
        let parts = self.0.splitn(2, |&byte| byte == b' ');
        parts.flat_map(|part| [&[0], part].concat()).collect()
    }

    pub fn refusal(&self) -> String {
        let password = self.0.splitn(2, |&byte| byte == b' ').last().unwrap_or_default();
        let has_comment = password.windows(2).any(|pair| matches!(pair, b" #" | b"\t#"));
        let hint = if has_comment { "; a # after a password starts no comment" } else { "" };
        format!("the server refused the user or the password{hint}")
    }
}

pub struct Connection {
    pub incoming: Incoming,
    pub outgoing: Box<dyn AsyncWrite + Send + Unpin>,
}

impl Connection {
    /// Takes the endpoint's timeout at most.
    pub async fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        in_time(endpoint.timeout, async {
            let mut connection = Self::connect(endpoint).await?;
            connection.greet(endpoint.login.as_ref()).await.map(|()| connection)
        })
        .await
    }

    async fn connect(endpoint: &Endpoint) -> Result<Self, Error> {
        let failed = |cause| Error::unavailable(format!("cannot connect: {cause}"));
        let (host, port, is_tls) = match &endpoint.address {
            Address::Tcp { host, port, tls } => (host, *port, *tls),
            Address::Unix(path) => {
                return UnixStream::connect(path).await.map(Self::over).map_err(failed);
            }
        };
        // A little early, so that the caller learns which step took too long.
        let patience = endpoint.timeout - endpoint.timeout / 10;
        let deadline = tokio::time::Instant::now() + patience;
        let candidates = endpoint.names.resolve(host, patience).await?;
        let socket = connect_tcp(candidates, port, endpoint.timeout).await.map_err(failed)?;
        let silent = |_| {
            let cause = format!("no answer to the TLS handshake in time; {PLAIN_PORT}");
            Error::new(ErrorKind::TimedOut, cause)
        };
        match (is_tls, &endpoint.tls) {
            (false, _) => Ok(Self::over(socket)),
            (true, Some(tls)) => {
                let started = tokio::time::timeout_at(deadline, tls.start(host, socket)).await;
                started.map_err(silent)?.map(Self::over)
            }
            (true, None) => Err(Error::invalid("a tls:// address needs TLS settings")),
        }
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { incoming: Incoming::new(Box::new(reader)), outgoing: Box::new(writer) }
    }

    /// A login is a `set`. A server that wants none would store the password for all to read.
    async fn greet(&mut self, login: Option<&Login>) -> Result<(), Error> {
        let login = match (self.ask(b"version\r\n").await?, login) {
            (b"CLIENT_ERROR unauthenticated", Some(login)) => login,
            (b"CLIENT_ERROR unauthenticated", None) => {
                return Err(Error::refused(WANTS_LOGIN));
            }
            (greeting, _) if greeting.starts_with(b"VERSION ") => return Ok(()),
            (greeting, _) => return Err(Error::unavailable(unexpected(greeting).to_string())),
        };
        match self.ask(&login.request()).await? {
            b"STORED" => Ok(()),
            _ => Err(Error::refused(login.refusal())),
        }
    }

    pub async fn send(&mut self, request: &[u8]) -> Result<(), Error> {
        self.outgoing.write_all(request).await.map_err(io_failure)?;
        self.outgoing.flush().await.map_err(io_failure)
    }

    /// Returns the first line of the answer.
    pub async fn ask(&mut self, request: &[u8]) -> Result<&[u8], Error> {
        self.send(request).await?;
        self.incoming.line().await
    }

    /// Names and values in the server's order. `page` is empty for the general statistics.
    pub async fn stats(&mut self, page: &[&[u8]]) -> Result<Vec<(String, String)>, Error> {
        let request = [&[&b"stats"[..]], page].concat().join(&b' ');
        let mut line = self.ask(&[&request[..], b"\r\n"].concat()).await?;
        let (mut stats, mut bytes) = (Vec::new(), 0);
        // `stats reset` and `stats detail on` answer with one word.
        while !matches!(line, b"END" | b"RESET" | b"OK") {
            let text = String::from_utf8_lossy(line);
            let (name, value) = match text.split_once(' ') {
                Some(("STAT" | "ITEM" | "PREFIX", rest)) => {
                    rest.split_once(' ').unwrap_or((rest, ""))
                }
                _ if line == b"ERROR" => return Err(Error::refused("the server has no such page")),
                _ => return Err(unexpected(line)),
            };
            stats.push((name.to_owned(), value.to_owned()));
            bytes += line.len();
            if bytes > PAGE_BYTES_MAX {
                return Err(Error::unavailable("the statistics run past 32 MiB"));
            }
            line = self.incoming.line().await?;
        }
        Ok(stats)
    }

    /// Nothing from a server that lacks the page, or keeps it from this user.
    pub async fn stats_if_offered(&mut self, page: &str) -> Result<Vec<(String, String)>, Error> {
        match self.stats(&[page.as_bytes()]).await {
            Err(error) if !error.is_outage() => Ok(Vec::new()),
            result => result,
        }
    }
}

pub fn stat<'a>(page: &'a [(String, String)], name: &str) -> Option<&'a str> {
    page.iter().find(|(its, _)| its == name).map(|(_, value)| value.as_str())
}

/// Each of the host's addresses gets its share of the time.
async fn connect_tcp(
    mut candidates: Vec<SocketAddr>,
    port: u16,
    timeout: Duration,
) -> io::Result<TcpStream> {
    candidates.iter_mut().for_each(|candidate| candidate.set_port(port));
    let mut last_error = io::Error::other("the name has no address");
    for candidate in &candidates {
        let share = timeout / candidates.len() as u32;
        match tokio::time::timeout(share, TcpStream::connect(candidate)).await {
            Ok(Ok(socket)) => {
                // What is unsent at a close must not arrive later, behind newer writes.
                socket.set_zero_linger()?;
                return socket.set_nodelay(true).map(|()| socket);
            }
            Ok(Err(error)) => last_error = error,
            Err(elapsed) => last_error = elapsed.into(),
        }
    }
    Err(last_error)
}

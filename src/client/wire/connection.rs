//! Connecting, logging in, and asking one thing at a time. Callers set the time limits.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream, lookup_host};

use super::{Address, Incoming, Tls, in_time, io_failure, is_word, unexpected};
use crate::client::Error;

/// Room for `stats conns` on a server with 200,000 connections.
const PAGE_BYTES_MAX: usize = 32 << 20;

/// A server, and all that it takes to reach it.
#[derive(Clone)]
pub struct Endpoint {
    pub address: Address,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    pub timeout: Duration,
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
        let socket = connect_tcp(host, port, endpoint.timeout).await.map_err(failed)?;
        match (is_tls, &endpoint.tls) {
            (false, _) => Ok(Self::over(socket)),
            (true, Some(tls)) => tls.start(host, socket).await.map(Self::over),
            (true, None) => Err(Error::invalid("a tls:// address needs TLS settings")),
        }
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { incoming: Incoming::new(Box::new(reader)), outgoing: Box::new(writer) }
    }

    /// A login is a `set`. A server that wants none would store the password for all to read.
    async fn greet(&mut self, login: Option<&Login>) -> Result<(), Error> {
        let token = match (self.ask(b"version\r\n").await?, login) {
            (b"CLIENT_ERROR unauthenticated", Some(Login(token))) => token,
            (b"CLIENT_ERROR unauthenticated", None) => {
                return Err(Error::refused("the server wants a login"));
            }
            (greeting, _) if greeting.starts_with(b"VERSION ") => return Ok(()),
            (greeting, _) => return Err(Error::unavailable(unexpected(greeting).to_string())),
        };
        let line = format!("set auth 0 0 {}\r\n", token.len());
        match self.ask(&[line.as_bytes(), token, b"\r\n"].concat()).await? {
            b"STORED" => Ok(()),
            _ => Err(Error::refused("the server refused the user or the password")),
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
async fn connect_tcp(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let candidates: Vec<_> = lookup_host((host, port)).await?.collect();
    let mut last_error = io::Error::other("the name has no address");
    for candidate in &candidates {
        let share = timeout / candidates.len() as u32;
        match tokio::time::timeout(share, TcpStream::connect(candidate)).await {
            Ok(Ok(socket)) => return socket.set_nodelay(true).map(|()| socket),
            Ok(Err(error)) => last_error = error,
            Err(elapsed) => last_error = elapsed.into(),
        }
    }
    Err(last_error)
}

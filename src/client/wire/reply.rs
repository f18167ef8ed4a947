//! Reading what a server sends. After an error that is not a refusal, the stream is out of step.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

use super::command::Verb;
use super::failure::{closed, io_failure};
use super::token::Token;
use crate::client::error::{Error, quoted};
use crate::client::limits::VALUE_BYTES_MAX;
use crate::client::value::Raw;

const LINE_BYTES_MAX: u64 = 8 << 10;
const BUFFER_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Status {
    /// Found, stored, deleted, counted or flushed.
    #[default]
    Done,
    Missing,
    /// The item is there, or has changed.
    Declined,
}

#[derive(Debug, Default)]
pub struct Reply {
    pub status: Status,
    pub value: Raw,
    pub value_bytes: u64,
    pub token: Token,
    /// `None` if it never expires.
    pub ttl_secs: Option<u64>,
    /// This reader holds the item's lease.
    pub has_won: bool,
    /// An earlier reader does.
    pub is_taken: bool,
    pub is_invalidated: bool,
    pub has_base64_key: bool,
    pub has_tags: bool,
}

impl Reply {
    pub fn is_done(&self) -> bool {
        self.status == Status::Done
    }

    /// An empty item that only carries a lease.
    pub fn is_placeholder(&self) -> bool {
        self.value_bytes == 0 && (self.has_won || self.is_taken || self.is_invalidated)
    }

    /// The key was missing, and this reader has left a placeholder.
    pub fn has_created(&self) -> bool {
        self.has_won && !self.is_invalidated
    }

    pub fn is_hit(&self) -> bool {
        self.is_done() && !self.is_invalidated && !self.is_placeholder()
    }

    /// Also returns whether a value follows.
    fn parse(line: &[u8], verb: Verb) -> Option<(Self, bool)> {
        use Verb::*;
        let mut words = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        let (mut reply, code) = (Self::default(), words.next()?);
        match (code, verb) {
            (b"VA", Get | Count) => {
                reply.value_bytes = number(words.next()?).filter(|it| *it <= VALUE_BYTES_MAX)?;
            }
            (b"HD", Look | Store | Delete) | (b"STORED", Store) | (b"OK", Flush) => {}
            (b"EN", Get | Look | Describe) | (b"NF", Store | Delete | Count) => {
                reply.status = Status::Missing;
            }
            (b"NS" | b"EX", Store | Delete | Count) | (b"NOT_STORED", Store) => {
                reply.status = Status::Declined
            }
            (b"ME", Describe) => {
                // The key comes first, and may look like a field.
                for field in words.skip(1) {
                    if let Some(token) = field.strip_prefix(b"cas=") {
                        reply.token.number = number(token)?;
                    }
                    reply.has_tags |= field.starts_with(b"tags=");
                }
                return Some((reply, false));
            }
            _ => return None,
        }
        for word in words {
            match word {
                [b'f', flags @ ..] => reply.value.flags = number(flags)?,
                [b's', bytes @ ..] => reply.value_bytes = number(bytes)?,
                [b'c', token @ ..] => reply.token.number = number(token)?,
                [b't', secs @ ..] => reply.ttl_secs = number::<i64>(secs)?.try_into().ok(),
                b"W" => reply.has_won = true,
                b"Z" => reply.is_taken = true,
                b"X" => reply.is_invalidated = true,
                b"b" => reply.has_base64_key = true,
                _ => {}
            }
        }
        Some((reply, code == b"VA"))
    }
}

pub struct Incoming {
    stream: BufReader<Box<dyn AsyncRead + Send + Unpin>>,
    line: Vec<u8>,
}

impl Incoming {
    pub(super) fn new(stream: Box<dyn AsyncRead + Send + Unpin>) -> Self {
        Self { stream: BufReader::with_capacity(BUFFER_BYTES, stream), line: Vec::new() }
    }

    pub async fn reply(&mut self, verb: Verb) -> Result<Reply, Error> {
        let line = self.line().await?;
        let (mut reply, has_value) = Reply::parse(line, verb).ok_or_else(|| unexpected(line))?;
        if has_value {
            // Memory grows with what arrives, not with what the server announces.
            let bytes = &mut reply.value.bytes;
            bytes.reserve_exact(reply.value_bytes.min(1 << 20) as usize);
            let mut value = (&mut self.stream).take(reply.value_bytes);
            value.read_to_end(bytes).await.map_err(io_failure)?;
            if !self.line().await?.is_empty() {
                return Err(Error::unavailable("a value is longer than the server said"));
            }
        }
        Ok(reply)
    }

    pub async fn line(&mut self) -> Result<&[u8], Error> {
        self.line_of_up_to(LINE_BYTES_MAX).await
    }

    pub async fn line_of_up_to(&mut self, bytes_max: u64) -> Result<&[u8], Error> {
        self.line.clear();
        let mut bounded = (&mut self.stream).take(bytes_max);
        bounded.read_until(b'\n', &mut self.line).await.map_err(io_failure)?;
        if self.line.pop_if(|last| *last == b'\n').is_none() {
            let too_long = format!("the server sent a line of over {} KiB", bytes_max >> 10);
            return Err(if bounded.limit() == 0 { Error::unavailable(too_long) } else { closed() });
        }
        self.line.pop_if(|last| *last == b'\r');
        Ok(&self.line)
    }

    /// The line that [`Self::reply`] could not use.
    pub fn last_line(&self) -> &[u8] {
        &self.line
    }

    /// Waits for a byte, and leaves it unread.
    pub async fn arrival(&mut self) -> Result<(), Error> {
        let bytes = self.stream.fill_buf().await.map_err(io_failure)?;
        if bytes.is_empty() { Err(closed()) } else { Ok(()) }
    }
}

pub fn unexpected(line: &[u8]) -> Error {
    let message = format!("the server answered \"{}\"", quoted(line));
    match line.split(|&byte| byte == b' ').next() {
        Some(b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR") => Error::refused(message),
        _ => Error::unavailable(message),
    }
}

pub fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

//! Reading what a server sends. After an error that is not a refusal, the stream is out of step.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

use super::budget::Room;
use super::command::Verb;
use super::failure::{closed, io_failure};
use super::token::Token;
use crate::client::error::{Error, quoted};
use crate::client::limits::VALUE_BYTES_MAX;
use crate::client::value::Raw;

pub const LINE_BYTES_MAX: usize = 8 << 10;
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
    /// For a relayed command it is the reply's line, with its end, and then the value.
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
    /// The rest is for a relayed command, whose flags are not read.
    pub line_bytes: u16,
    pub token_offset: u64,
    pub is_from_gutter: bool,
    pub room: Room,
}

impl Reply {
    /// Without its end.
    #[inline]
    pub fn line(&self) -> &[u8] {
        &self.value.bytes[..usize::from(self.line_bytes).saturating_sub(2)]
    }

    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.value.bytes[self.line_bytes.into()..]
    }

    /// Gives up a value that holds a part of the budget.
    pub fn shed(&mut self) {
        if self.room.is_held() {
            (self.value.bytes, self.room) =
                (self.value.bytes[..self.line_bytes.into()].into(), Room::Refused);
        }
    }

    /// For a flag of one letter.
    pub fn replace_flag(&mut self, old: u8, new: u8) {
        let line = &mut self.value.bytes[..self.line_bytes.into()];
        let is_it = |it: &[u8]| it[0] == b' ' && it[1] == old && it[2].is_ascii_whitespace();
        line.windows(3).position(is_it).inspect(|at| line[at + 1] = new);
    }

    /// Makes room for a value, and keeps the line if it is to be passed on.
    #[inline]
    pub(super) fn begin(&mut self, line: &[u8], verb: Verb, value_bytes: usize) {
        if !verb.is_relayed() {
            return self.value.bytes.reserve_exact(value_bytes);
        }
        self.line_bytes = line.len() as u16 + 2;
        self.value.bytes = Vec::with_capacity(line.len() + 2 + value_bytes);
        self.value.bytes.extend_from_slice(line);
        self.value.bytes.extend_from_slice(b"\r\n");
    }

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

    #[inline]
    pub fn into_hit(self) -> Option<Raw> {
        self.is_hit().then_some(self.value)
    }

    /// Also returns whether a value follows.
    #[inline]
    pub(super) fn parse(line: &[u8], verb: Verb) -> Option<(Self, bool)> {
        if verb.is_relayed() { Self::outline(line, verb) } else { Self::read(line, verb) }
    }

    #[inline]
    fn outline(line: &[u8], verb: Verb) -> Option<(Self, bool)> {
        use Verb::*;
        let mut words = line.split(|&byte| byte == b' ');
        let (status, length) = match (words.next()?, verb) {
            (b"VALUE", Values { .. }) => {
                let rest = line.get(b"VALUE ".len()..)?;
                let after_key = &rest[memchr::memchr(b' ', rest)? + 1..];
                (Status::Done, Some(after_key.split(|&byte| byte == b' ').nth(1)?))
            }
            (b"VA", AnyGet { .. } | Any) => (Status::Done, Some(words.next()?)),
            (b"STORED", AnyStore)
            | (b"HD", AnyGet { .. } | AnyStore | Any)
            | (b"DELETED" | b"TOUCHED" | b"ME" | [b'0'..=b'9', ..], Any) => (Status::Done, None),
            (b"POSITION" | b"OK" | b"BEHIND", Any) => (Status::Done, None),
            (b"END", Values { .. })
            | (b"EN", AnyGet { .. } | Any)
            | (b"NF" | b"NOT_FOUND", AnyStore | Any) => (Status::Missing, None),
            (b"NS" | b"EX" | b"NOT_STORED" | b"EXISTS", AnyStore | Any)
            | (b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR", _) => (Status::Declined, None),
            _ => return None,
        };
        let value_bytes = length.map_or(Some(0), digits).filter(|it| *it <= VALUE_BYTES_MAX)?;
        Some((Self { status, value_bytes, ..Self::default() }, length.is_some()))
    }

    fn read(line: &[u8], verb: Verb) -> Option<(Self, bool)> {
        use Verb::*;
        let mut words = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        let (mut reply, code) = (Self::default(), words.next()?);
        match (code, verb) {
            (b"VA", Get | GetIfRoom | Count) => {
                reply.value_bytes = digits(words.next()?).filter(|it| *it <= VALUE_BYTES_MAX)?;
            }
            (b"HD", Look | Store | Delete)
            | (b"STORED", Store)
            | (b"OK", Flush)
            | (b"MN", Ping) => {}
            (b"EN", Get | GetIfRoom | Look | Describe) | (b"NF", Store | Delete | Count) => {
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
                    let size = field.strip_prefix(b"size=").and_then(digits);
                    reply.value_bytes = size.unwrap_or(reply.value_bytes);
                    reply.has_tags |= field.starts_with(b"tags=");
                }
                return Some((reply, false));
            }
            _ => return None,
        }
        for word in words {
            match word {
                [b'f', flags @ ..] => reply.value.flags = digits(flags)?.try_into().ok()?,
                [b's', bytes @ ..] => reply.value_bytes = number(bytes)?,
                [b'c', token @ ..] => reply.token.number = digits(token)?,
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
        self.line_of_up_to(LINE_BYTES_MAX as u64).await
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

    /// The stream, and what has been read from it already.
    pub fn into_parts(self) -> (Box<dyn AsyncRead + Send + Unpin>, Vec<u8>) {
        let unread = self.stream.buffer().into();
        (self.stream.into_inner(), unread)
    }

    /// The line that [`Self::reply`] could not use.
    pub fn last_line(&self) -> &[u8] {
        &self.line
    }
}

#[inline]
pub fn is_error_line(line: &[u8]) -> bool {
    ["ERROR", "CLIENT_ERROR", "SERVER_ERROR"].iter().any(|it| line.starts_with(it.as_bytes()))
}

pub fn unexpected(line: &[u8]) -> Error {
    let message = format!("the server answered \"{}\"", quoted(line));
    if is_error_line(line) { Error::refused(message) } else { Error::unavailable(message) }
}

#[inline]
fn digits(word: &[u8]) -> Option<u64> {
    let add = |sum: u64, byte: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into())
    };
    word.iter().try_fold(0, add).filter(|_| !word.is_empty())
}

pub fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

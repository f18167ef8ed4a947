//! The classic and the meta commands share these parts of a line and these errors.

use super::event::Event;
use super::op::Op;
use super::request::Request;
use super::words::signed;

pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";

pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";
pub const NOT_A_NUMBER: &[u8] = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";

pub fn out_of_memory(op: &Op) -> &'static [u8] {
    match op {
        Op::Put(_) => b"SERVER_ERROR out of memory storing object\r\n",
        _ => b"SERVER_ERROR out of memory\r\n",
    }
}

/// What a command line asks for.
pub enum Line<'a> {
    Complete(Event<'a>),
    /// A data block follows, for a request or to be swallowed after an error.
    Block {
        value_bytes: usize,
        head: Result<Request<'a>, Event<'a>>,
    },
}

pub fn error(message: &'static [u8], noreply: bool) -> Event<'static> {
    if noreply { Event::Skipped } else { Event::Reply(message) }
}

/// The length of a data block, which with its line end must fit a C `int`.
#[inline]
pub fn block_length(word: &[u8]) -> Option<usize> {
    let length: i32 = signed(word)?;
    usize::try_from(length).ok().filter(|_| length <= i32::MAX - 2)
}

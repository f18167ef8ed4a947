//! Replies from bytes that arrive in any pieces.

use super::budget::Budget;
use super::command::Verb;
use super::reply::{LINE_BYTES_MAX, Reply, is_error_line, unexpected};
use crate::client::error::Error;

/// Memory grows with what arrives, not with what the server announces.
const RESERVED_BYTES_MAX: usize = 1 << 20;

#[derive(Default)]
pub struct Parser {
    /// One whose value has not all come, and how much is missing.
    unfinished: Option<(Reply, usize)>,
    /// A server that did not understand a store may run its value as a command.
    pub is_out_of_step: bool,
}

impl Parser {
    /// Takes what it uses off `input`. The outer error is the connection's, and the inner one the
    /// server's answer.
    #[inline]
    pub fn next(
        &mut self,
        verb: Verb,
        input: &mut &[u8],
        budget: Option<&Budget>,
    ) -> Result<Option<Result<Reply, Error>>, Error> {
        let (mut reply, missing_bytes) = match self.unfinished.take() {
            Some(unfinished) => unfinished,
            None => {
                let Some(line) = take_line(input)? else { return Ok(None) };
                let Some((mut reply, has_value)) = Reply::parse(line, verb) else {
                    return self.refusal(line, verb).map(Some);
                };
                let value_bytes = if has_value { reply.value_bytes as usize } else { 0 };
                if let Some(budget) = budget.filter(|_| verb.may_shed()) {
                    reply.room = budget.room_if_plenty(value_bytes);
                }
                let kept_bytes = if reply.room.is_refused() { 0 } else { value_bytes };
                reply.begin(line, verb, kept_bytes.min(RESERVED_BYTES_MAX));
                if !has_value {
                    self.is_out_of_step |= !is_in_step(line, verb);
                    return Ok(Some(Ok(reply)));
                }
                (reply, value_bytes)
            }
        };
        let (piece, rest) = input.split_at(missing_bytes.min(input.len()));
        if !reply.room.is_refused() {
            reply.value.bytes.extend_from_slice(piece);
        }
        let end: &[u8] = if matches!(verb, Verb::Values { .. }) { b"\r\nEND\r\n" } else { b"\r\n" };
        *input = rest;
        if rest.len() < end.len() {
            self.unfinished = Some((reply, missing_bytes - piece.len()));
            return Ok(None);
        }
        let longer = || Error::unavailable("a value is longer than the server said");
        *input = rest.strip_prefix(end).ok_or_else(longer)?;
        Ok(Some(Ok(reply)))
    }

    #[cold]
    fn refusal(&mut self, line: &[u8], verb: Verb) -> Result<Result<Reply, Error>, Error> {
        self.is_out_of_step |= !is_in_step(line, verb);
        if is_error_line(line) {
            Ok(Err(unexpected(line).answered()))
        } else {
            Err(unexpected(line))
        }
    }
}

/// A server that complains of a flag has read the value's length before, and skips the value.
#[inline]
fn is_in_step(line: &[u8], verb: Verb) -> bool {
    !matches!(verb, Verb::Store | Verb::AnyStore)
        || !is_error_line(line)
        || line.starts_with(b"SERVER_ERROR")
        || verb == Verb::AnyStore && line.starts_with(b"CLIENT_ERROR invalid")
}

#[inline]
fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Error> {
    let front = &input[..input.len().min(LINE_BYTES_MAX)];
    let Some(end) = memchr::memchr(b'\n', front) else {
        let too_long = || Error::unavailable("the server sent a line of over 8 KiB");
        return if front.len() < LINE_BYTES_MAX { Ok(None) } else { Err(too_long()) };
    };
    *input = &input[end + 1..];
    Ok(Some(front[..end].strip_suffix(b"\r").unwrap_or(&front[..end])))
}

#[test]
fn replies_are_the_same_however_they_are_split() {
    let stream = b"VALUE k 5 4\r\n\r\nEN\r\nEND\r\nEND\r\nVA 0 f7\r\n\r\nSERVER_ERROR full\r\n";
    let values = Verb::Values { may_shed: false };
    for piece_bytes in 1..=stream.len() {
        let (mut parser, mut buffer, mut seen) = (Parser::default(), Vec::new(), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            buffer.extend(piece);
            let mut input = &buffer[..];
            while let Some(&verb) = [values, values, Verb::Get, Verb::Store].get(seen.len())
                && let Some(answer) = parser.next(verb, &mut input, None).unwrap()
            {
                seen.push(answer.map(|it| (it.is_done(), it.payload().to_vec())).ok());
            }
            buffer = input.into();
        }
        let expected = [(true, &b"\r\nEN"[..]), (false, b""), (true, b"")];
        assert_eq!(seen[..3], expected.map(|(is_done, it)| Some((is_done, it.to_vec()))));
        assert!(seen[3].is_none() && buffer.is_empty() && !parser.is_out_of_step);
    }
}

//! Framing of the text protocol, which the meta commands share: lines and data blocks.

mod admin;
mod commands;
pub mod login;
pub mod reply;
mod shortcut;
#[cfg(test)]
mod tests;

pub use admin::stats;

use super::event::Event;
use super::limits::{KeyBuffer, item_fits};
use super::line::{BAD_FORMAT, Line, error};
use super::meta;
use super::op::{Get, Op, PutMode};
use super::read::{Form, Read};
use super::request::{Request, Style, Unfinished};
use super::words::{Words, find};
use commands::KeyList;

const LINE_BYTES_MAX: usize = 16 * 1024;
/// memcached hangs up on a command padded like this without waiting for its end.
const PADDING_MAX: usize = 2048;
/// Room for 33,000 keys of the greatest length.
pub const KEY_LIST_BYTES_MAX: usize = 8 * 1024 * 1024;

const BAD_DATA_CHUNK: &[u8] = b"CLIENT_ERROR bad data chunk\r\n";

#[derive(Debug, Default)]
pub struct Decoder {
    state: State,
}

#[derive(Debug, Clone, Copy)]
enum State {
    /// The first `searched` bytes hold no line end.
    Line { searched: usize },
    /// Inside the key list of a retrieval, all of which is in the input.
    Keys { list: KeyList, list_bytes: usize, line_end_bytes: usize },
    /// Inside the data block of a refused write.
    Swallow { bytes: usize },
}

impl Default for State {
    fn default() -> Self {
        Self::Line { searched: 0 }
    }
}

impl Decoder {
    /// The next command, if it is a plain read of the usual form, with its length.
    #[inline(always)]
    pub fn decode_read<'a>(&mut self, input: &'a [u8]) -> Option<(usize, Read<'a>)> {
        match &mut self.state {
            State::Line { searched: 0 } => shortcut::read(input),
            &mut State::Keys {
                list: KeyList { with_cas, touch: None },
                ref mut list_bytes,
                ..
            } => {
                let (key, rest) = shortcut::key(input[..*list_bytes].strip_prefix(b" ")?)?;
                let [b' ', b'!'..=u8::MAX, ..] = rest else { return None };
                *list_bytes = rest.len();
                let form = Form::Values { with_cas, last: false };
                Some((key.len() + 1, Read { key, echo: b"", form }))
            }
            _ => None,
        }
    }

    pub fn unfinished_write<'a>(
        &self,
        input: &'a [u8],
        key_buffer: &'a mut KeyBuffer,
    ) -> Option<Unfinished<'a>> {
        let State::Line { searched: 0 } = self.state else { return None };
        let line = &input[..find(b'\n', input)?];
        let (name, words) = name_and_words(line.strip_suffix(b"\r").unwrap_or(line));
        let Line::Block { value_bytes, head: Ok(request) } = parse(name, words, key_buffer) else {
            return None;
        };
        let is_silent = request.style == Style::Line { noreply: true };
        let bad_end_reply = if is_silent { b"" } else { BAD_DATA_CHUNK };
        let value_at = line.len() + 1;
        Some(Unfinished { request, value_at, value_bytes, end: b"\r\n", bad_end_reply })
    }

    pub fn skip_gets(&mut self) -> usize {
        let State::Keys { list: KeyList { touch: None, .. }, list_bytes, line_end_bytes } =
            self.state
        else {
            return 0;
        };
        self.state = State::default();
        list_bytes + line_end_bytes
    }

    #[inline(always)]
    pub fn decode_set<'a>(
        &self,
        input: &'a [u8],
        item_bytes_max: usize,
    ) -> Option<(usize, Request<'a>)> {
        let State::Line { searched: 0 } = self.state else { return None };
        let (request, used) = shortcut::set(input)?;
        Some((used, check_size(request, request.value.len(), item_bytes_max).ok()?))
    }

    #[inline]
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        key_buffer: &'a mut KeyBuffer,
        item_bytes_max: usize,
    ) -> (usize, Event<'a>) {
        match self.state {
            State::Line { searched } => {
                let Some(offset) = find(b'\n', &input[searched..]) else {
                    self.state = State::Line { searched: input.len() };
                    if is_too_long(input) {
                        return (input.len(), Event::Close(b""));
                    }
                    return (0, Event::Incomplete { bytes_needed: input.len() + 1 });
                };
                self.state = State::default();
                let line = &input[..searched + offset];
                self.command(input, line, key_buffer, item_bytes_max)
            }
            State::Keys { list, list_bytes, line_end_bytes } => {
                self.next_key(&input[..list_bytes], list, line_end_bytes)
            }
            State::Swallow { .. } if input.is_empty() => (0, Event::Incomplete { bytes_needed: 1 }),
            State::Swallow { bytes } => {
                let used = bytes.min(input.len());
                self.state = match bytes - used {
                    0 => State::default(),
                    bytes => State::Swallow { bytes },
                };
                (used, Event::Skipped)
            }
        }
    }

    /// `line` is the front of `input`, up to the line feed.
    fn command<'a>(
        &mut self,
        input: &'a [u8],
        line: &'a [u8],
        key_buffer: &'a mut KeyBuffer,
        item_bytes_max: usize,
    ) -> (usize, Event<'a>) {
        let line_bytes = line.len() + 1;
        if is_too_long(line) {
            return (line_bytes, Event::Close(b""));
        }
        if line_bytes < b"mn\r\n".len() {
            return (line_bytes, Event::Reply(BAD_FORMAT));
        }
        let text = line.strip_suffix(b"\r").unwrap_or(line);
        let (name, words) = name_and_words(text);
        if matches!(name, b"get" | b"gets" | b"gat" | b"gats") {
            return match commands::retrieve(name, words) {
                Ok((list, keys)) => {
                    let (used, event) = self.next_key(keys, list, line_bytes - text.len());
                    (text.len() - keys.len() + used, event)
                }
                Err(event) => (line_bytes, event),
            };
        }
        match parse(name, words, key_buffer) {
            Line::Complete(event) => (line_bytes, event),
            Line::Block { value_bytes, head } => {
                self.data_block(input, line_bytes, value_bytes, head, item_bytes_max)
            }
        }
    }

    /// `keys` holds at least one key.
    #[inline]
    fn next_key<'a>(
        &mut self,
        keys: &'a [u8],
        list: KeyList,
        line_end_bytes: usize,
    ) -> (usize, Event<'a>) {
        let mut words = Words(keys);
        let key = words.next().unwrap_or_default();
        let last = words.rest().iter().all(|&byte| byte == b' ');
        let used = if last {
            self.state = State::default();
            keys.len() + line_end_bytes
        } else {
            self.state = State::Keys { list, list_bytes: words.rest().len(), line_end_bytes };
            keys.len() - words.rest().len()
        };
        let KeyList { with_cas, touch } = list;
        if touch.is_none() {
            return (used, Event::Get { key, with_cas, last });
        }
        let op = Op::Get(Get { touch, ..Get::default() });
        let style = Style::Values { with_cas, last };
        (used, Event::Request(Request { key, value: b"", echo: b"", op, style }))
    }

    #[inline(always)]
    fn data_block<'a>(
        &mut self,
        input: &'a [u8],
        line_bytes: usize,
        value_bytes: usize,
        head: Result<Request<'a>, Event<'a>>,
        item_bytes_max: usize,
    ) -> (usize, Event<'a>) {
        let block_bytes = value_bytes + 2;
        let request = match head.and_then(|head| check_size(head, value_bytes, item_bytes_max)) {
            Ok(request) => request,
            Err(event) => {
                self.state = State::Swallow { bytes: block_bytes };
                return (line_bytes, event);
            }
        };
        let frame_bytes = line_bytes + block_bytes;
        let Some(block) = input.get(line_bytes..frame_bytes) else {
            return (0, Event::Incomplete { bytes_needed: frame_bytes });
        };
        let event = match block.strip_suffix(b"\r\n") {
            Some(value) => Event::Request(Request { value, ..request }),
            None => error(BAD_DATA_CHUNK, request.style == Style::Line { noreply: true }),
        };
        (frame_bytes, event)
    }
}

#[inline(always)]
fn name_and_words(text: &[u8]) -> (&[u8], Words<'_>) {
    let (name, arguments) = text.split_at(find(b' ', text).unwrap_or(text.len()));
    (name, Words(arguments))
}

/// Any command but a retrieval.
#[inline]
fn parse<'a>(name: &'a [u8], words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Line<'a> {
    match name {
        b"set" => commands::store(PutMode::Set, words),
        b"add" => commands::store(PutMode::Add, words),
        b"replace" => commands::store(PutMode::Replace, words),
        b"append" => commands::store(PutMode::Append, words),
        b"prepend" => commands::store(PutMode::Prepend, words),
        b"cas" => commands::store(PutMode::Swap, words),
        b"ms" => meta::set(words, key_buffer),
        _ => Line::Complete(match name {
            b"mg" => meta::get(words, key_buffer),
            b"md" => meta::delete(words, key_buffer),
            b"ma" => meta::count(words, key_buffer),
            b"me" => meta::inspect(words, key_buffer),
            b"mn" => Event::Reply(b"MN\r\n"),
            b"delete" => commands::delete(words),
            b"incr" => commands::count(false, words),
            b"decr" => commands::count(true, words),
            b"touch" => commands::touch(words),
            b"subscribe" => Event::Subscribe(words.rest()),
            b"await" => Event::Await(words.rest()),
            _ => admin::parse(name, words),
        }),
    }
}

#[inline]
fn is_too_long(line: &[u8]) -> bool {
    let is_key_list = || {
        let names: [&[u8]; 4] = [b"get ", b"gets ", b"gat ", b"gats "];
        names.iter().any(|name| line.starts_with(name))
    };
    match line.len() {
        bytes if bytes < PADDING_MAX => false,
        bytes if is_key_list() => bytes > KEY_LIST_BYTES_MAX,
        bytes => bytes > LINE_BYTES_MAX || is_padded(line),
    }
}

/// This runs on each read of an unfinished line, so it looks only around the few bytes of which
/// any such run must cover one.
fn is_padded(line: &[u8]) -> bool {
    let is_space = |byte: &&u8| **byte == b' ';
    (PADDING_MAX - 1..line.len()).step_by(PADDING_MAX).any(|at| {
        let before = line[..at].iter().rev().take_while(is_space).count();
        before + line[at..].iter().take_while(is_space).count() >= PADDING_MAX
    })
}

#[inline]
fn check_size(
    request: Request<'_>,
    value_bytes: usize,
    item_bytes_max: usize,
) -> Result<Request<'_>, Event<'_>> {
    match request.op {
        Op::Put(put) if !item_fits(request.key.len(), value_bytes, put.flags, item_bytes_max) => {
            let remove_old =
                put.mode == PutMode::Set || matches!(request.style, Style::Meta { .. });
            Err(Event::Request(Request { op: Op::Oversized { remove_old }, ..request }))
        }
        _ => Ok(request),
    }
}

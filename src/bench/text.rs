//! One connection's side of the text protocol: requests to bytes, and bytes to checked replies.
//!
//! It has no socket and no clock. Values are checked as they stream past and never buffered.

use std::collections::VecDeque;

use super::error::{Failure, Quoted};
use super::tally::Tally;
use super::workload::{Key, KeyFormat, Request, STAMP_BYTES, ValueCheck, Values, Workload};

const MAX_LINE_BYTES: usize = 1024;

/// How keys and values are spelled. A thread's connections share one.
pub struct Dataset {
    keys: KeyFormat,
    values: Values,
}

impl Dataset {
    pub fn new(workload: &Workload) -> Self {
        Self {
            keys: KeyFormat::new(workload.key_size),
            values: Values::new(workload.value_size.clone()),
        }
    }

    fn quote(&self, key: Key) -> Quoted {
        let mut spelled = Vec::new();
        self.keys.write(key, &mut spelled);
        Quoted::new(&spelled)
    }
}

/// When a request was due and when it was written, in nanoseconds since its phase began.
#[derive(Clone, Copy)]
pub struct Timing {
    pub due_ns: u64,
    pub sent_ns: u64,
}

struct Pending {
    timing: Timing,
    is_set: bool,
    /// How many of [`Conversation::asked`] belong to this request.
    keys_left: usize,
}

#[derive(Default)]
pub struct Conversation {
    pending: VecDeque<Pending>,
    /// The keys of all pending gets that are not yet known as hit or miss, in order.
    asked: VecDeque<Key>,
    /// The value that the input is in the middle of.
    value: Option<(Key, ValueCheck)>,
    /// The end of the last input, which was too short to act on.
    leftover: Vec<u8>,
}

impl Conversation {
    /// The requests in flight, oldest first.
    pub fn in_flight(&self) -> impl ExactSizeIterator<Item = Timing> {
        self.pending.iter().map(|request| request.timing)
    }

    pub fn ask(&mut self, request: Request, timing: Timing, data: &Dataset, out: &mut Vec<u8>) {
        let (is_set, keys_left) = match request {
            Request::Get(keys) => {
                out.extend_from_slice(b"get");
                for &key in keys {
                    out.push(b' ');
                    data.keys.write(key, out);
                    self.asked.push_back(key);
                }
                (false, keys.len())
            }
            Request::Set { key, version } => {
                let length = data.values.length(key);
                out.extend_from_slice(b"set ");
                data.keys.write(key, out);
                out.extend_from_slice(b" 0 0 ");
                out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
                out.extend_from_slice(b"\r\n");
                data.values.write(key, length, version, out);
                (true, 0)
            }
        };
        out.extend_from_slice(b"\r\n");
        self.pending.push_back(Pending { timing, is_set, keys_left });
    }

    /// Takes bytes that arrived at `now_ns`, split anywhere, and counts the replies they finish.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        now_ns: u64,
        data: &Dataset,
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        if self.leftover.is_empty() {
            let rest = self.consume(bytes, now_ns, data, tally)?;
            self.leftover.extend_from_slice(rest);
        } else {
            let mut joined = std::mem::take(&mut self.leftover);
            joined.extend_from_slice(bytes);
            let used = joined.len() - self.consume(&joined, now_ns, data, tally)?.len();
            joined.drain(..used);
            self.leftover = joined;
        }
        Ok(())
    }

    fn consume<'a>(
        &mut self,
        mut input: &'a [u8],
        now_ns: u64,
        data: &Dataset,
        tally: &mut Tally,
    ) -> Result<&'a [u8], Failure> {
        loop {
            if let Some((key, mut check)) = self.value.take() {
                input = data.values.continue_check(&mut check, input);
                let Some((ending, rest)) = input.split_first_chunk() else {
                    self.value = Some((key, check));
                    return Ok(input);
                };
                if ending != b"\r\n" {
                    return Err(out_of_step(input));
                }
                if !check.intact {
                    tally.count_error(|| format!("wrong value for key {}", data.quote(key)));
                }
                input = rest;
            }
            if input.is_empty() {
                return Ok(input);
            }
            let Some(request) = self.pending.front() else {
                return Err(out_of_step(input));
            };

            let done = if request.is_set {
                input.strip_prefix(b"STORED\r\n")
            } else {
                input.strip_prefix(b"END\r\n")
            };
            if let Some(rest) = done {
                tally.misses += request.keys_left as u64;
                self.finish_request(now_ns, tally);
                input = rest;
            } else if let Some((key, length, rest)) = value_line(input, &data.keys) {
                let Some((stamp, body)) = rest.split_at_checked(length.min(STAMP_BYTES)) else {
                    return Ok(input);
                };
                self.count_hit(key, data, tally);
                self.value = Some((key, data.values.begin_check(key, length, stamp)));
                input = body;
            } else if let Some(rest) = error_line(input, tally)? {
                self.finish_request(now_ns, tally);
                input = rest;
            } else {
                return Ok(input);
            }
        }
    }

    /// Values come in the order asked, so the keys that this one skips were misses.
    fn count_hit(&mut self, key: Key, data: &Dataset, tally: &mut Tally) {
        if let Some(request) = self.pending.front_mut()
            && let Some(skipped) = (0..request.keys_left).find(|&at| self.asked[at] == key)
        {
            for _ in 0..=skipped {
                self.asked.pop_front();
            }
            request.keys_left -= skipped + 1;
            tally.misses += skipped as u64;
            tally.hits += 1;
        } else {
            tally.count_error(|| format!("key {} out of turn", data.quote(key)));
        }
    }

    fn finish_request(&mut self, now_ns: u64, tally: &mut Tally) {
        if let Some(request) = self.pending.pop_front() {
            for _ in 0..request.keys_left {
                self.asked.pop_front();
            }
            tally.requests += 1;
            tally.sets += u64::from(request.is_set);
            let latency_ns = now_ns.saturating_sub(request.timing.due_ns);
            tally.latency_ns.saturating_record(latency_ns);
        }
    }
}

/// Reads a whole `VALUE <key> 0 <length>` line, and returns what follows it.
fn value_line<'a>(input: &'a [u8], keys: &KeyFormat) -> Option<(Key, usize, &'a [u8])> {
    const MAX_DIGITS: usize = 10;
    let (key, rest) = keys.read(input.strip_prefix(b"VALUE ")?)?;
    let rest = rest.strip_prefix(b" 0 ")?;
    let mut length: usize = 0;
    for (at, byte) in rest.iter().enumerate().take(MAX_DIGITS + 1) {
        if byte.is_ascii_digit() {
            length = length.wrapping_mul(10).wrapping_add(usize::from(byte - b'0'));
        } else {
            let rest = rest[at..].strip_prefix(b"\r\n").filter(|_| at > 0)?;
            return Some((key, length, rest));
        }
    }
    None
}

/// Counts a line that refuses a request, and returns what follows it, or `None` until the line
/// is whole. After any other line there is no telling where the next reply starts.
#[cold]
fn error_line<'a>(input: &'a [u8], tally: &mut Tally) -> Result<Option<&'a [u8]>, Failure> {
    const REFUSALS: [&[u8]; 4] = [b"SERVER_ERROR", b"CLIENT_ERROR", b"ERROR", b"NOT_STORED"];
    match memchr::memchr(b'\n', input) {
        None if input.len() < MAX_LINE_BYTES => Ok(None),
        Some(end) if REFUSALS.iter().any(|refusal| input.starts_with(refusal)) => {
            tally.count_error(|| Quoted::new(input[..end].trim_ascii_end()).to_string());
            Ok(Some(&input[end + 1..]))
        }
        _ => Err(out_of_step(input)),
    }
}

#[cold]
fn out_of_step(input: &[u8]) -> Failure {
    let end = memchr::memchr(b'\n', input).map_or(input.len(), |end| end + 1);
    Failure::OutOfStep(Quoted::new(&input[..end]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::workload::ValueSizes;

    fn dataset() -> Dataset {
        Dataset { keys: KeyFormat::new(10), values: Values::new(ValueSizes::fixed(30)) }
    }

    fn hit(rank: u32) -> Vec<u8> {
        let mut reply = format!("VALUE be{rank:08x} 0 30\r\n").into_bytes();
        dataset().values.write(Key::new(rank), 30, 5, &mut reply);
        reply.extend_from_slice(b"\r\n");
        reply
    }

    /// Asks for keys 1 to 4 and then sets one, and feeds `replies` in pieces of `piece_bytes`.
    fn converse(replies: &[&[u8]], piece_bytes: usize) -> Result<Tally, Failure> {
        let (data, mut tally, mut out) = (dataset(), Tally::new(), Vec::new());
        let timing = Timing { due_ns: 100, sent_ns: 200 };
        let mut conversation = Conversation::default();
        let keys = [1, 2, 3, 4].map(Key::new);
        conversation.ask(Request::Get(&keys), timing, &data, &mut out);
        let key = keys[0];
        conversation.ask(Request::Set { key, version: 0 }, timing, &data, &mut out);
        for piece in replies.concat().chunks(piece_bytes) {
            conversation.receive(piece, 1000, &data, &mut tally)?;
        }
        Ok(tally)
    }

    #[test]
    fn any_split_of_the_replies_counts_the_same() {
        let replies: [&[u8]; 3] = [&hit(1), &hit(3), b"END\r\nSERVER_ERROR full\r\n"];
        for piece_bytes in 1..=replies.concat().len() {
            let tally = converse(&replies, piece_bytes).unwrap();
            let counts = (tally.requests, tally.hits, tally.misses, tally.errors);
            assert_eq!(counts, (2, 2, 2, 1), "pieces of {piece_bytes}");
            assert_eq!(tally.latency_ns.max(), 900);
        }
    }

    #[test]
    fn a_key_out_of_order_repeated_or_never_asked_is_an_error() {
        for second in [1, 2, 9] {
            let tally = converse(&[&hit(2), &hit(second), b"END\r\nSTORED\r\n"], 1000).unwrap();
            assert_eq!((tally.requests, tally.errors), (2, 1), "key {second}");
        }
    }

    #[test]
    fn a_reply_that_fits_no_request_ends_the_conversation() {
        let replies: [&[u8]; 6] = [
            b"STORED\r\n",
            b"END\r\nEND\r\n",
            b"END\r\nSTORED\r\nSTORED\r\n",
            b"VALUE be00000001 7 1\r\nx\r\n",
            b"VALUE be00000001 0 1\r\nxyz\r\n",
            &[b'x'; MAX_LINE_BYTES],
        ];
        for reply in replies {
            let outcome = converse(&[reply], 7);
            let shown = reply.escape_ascii();
            assert!(matches!(outcome, Err(Failure::OutOfStep(_))), "{shown}");
        }
    }
}

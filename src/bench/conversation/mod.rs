//! One connection's side of a protocol: requests to bytes, and bytes to checked replies.
//!
//! It has no socket and no clock. Values are checked as they stream past and never buffered.

mod binary;
mod meta;
mod text;

use std::collections::VecDeque;

use super::error::{Failure, Quoted};
use super::tally::Tally;
use super::workload::{Key, KeyFormat, Request, STAMP_BYTES, ValueCheck, Values, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Text,
    Meta,
    Binary,
}

/// How one protocol spells requests and replies.
trait Dialect {
    /// What follows the bytes of a value.
    const VALUE_END: &[u8];

    fn get(keys: &[Key], format: &KeyFormat, out: &mut Vec<u8>);

    /// Everything of a set that precedes its value.
    fn set_head(key: Key, length: usize, format: &KeyFormat, out: &mut Vec<u8>);

    /// The next part of the reply to a request of this `kind`.
    fn read<'a>(input: &'a [u8], kind: Kind, format: &KeyFormat) -> Parsed<'a>;
}

/// A part of a reply and the input after it, or `None` until the part is whole.
type Parsed<'a> = Result<Option<(Part, &'a [u8])>, Failure>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Get,
    Multiget,
    Set,
}

enum Part {
    /// The request is answered, and its keys that had no value were misses.
    Done,
    /// A value follows, and more of the reply after it.
    Value {
        key: Key,
        length: usize,
    },
    /// The value of the one key asked for follows, and ends the reply.
    OnlyValue {
        length: usize,
    },
    Refused(Quoted),
}

/// How requests, keys and values are spelled. A thread's connections share one.
pub struct Dataset {
    keys: KeyFormat,
    values: Values,
    protocol: Protocol,
    check_values: bool,
}

impl Dataset {
    pub fn new(workload: &Workload, protocol: Protocol, check_values: bool) -> Self {
        Self {
            keys: KeyFormat::new(workload.key_size),
            values: Values::new(workload.value_size.clone()),
            protocol,
            check_values,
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
    kind: Kind,
    /// How many of [`Conversation::asked`] belong to this request.
    keys_left: usize,
}

struct Incoming {
    key: Key,
    check: ValueCheck,
    ends_reply: bool,
}

#[derive(Default)]
pub struct Conversation {
    pending: VecDeque<Pending>,
    /// The keys of all pending gets that are not yet known as hit or miss, in order.
    asked: VecDeque<Key>,
    /// The value that the input is in the middle of.
    value: Option<Incoming>,
    /// The end of the last input, which was too short to act on.
    leftover: Vec<u8>,
}

impl Conversation {
    /// The requests in flight, oldest first.
    pub fn in_flight(&self) -> impl ExactSizeIterator<Item = Timing> {
        self.pending.iter().map(|request| request.timing)
    }

    pub fn ask(&mut self, request: Request, timing: Timing, data: &Dataset, out: &mut Vec<u8>) {
        let (kind, keys_left) = match data.protocol {
            Protocol::Text => self.write::<text::Text>(request, data, out),
            Protocol::Meta => self.write::<meta::Meta>(request, data, out),
            Protocol::Binary => self.write::<binary::Binary>(request, data, out),
        };
        self.pending.push_back(Pending { timing, kind, keys_left });
    }

    fn write<D: Dialect>(
        &mut self,
        request: Request,
        data: &Dataset,
        out: &mut Vec<u8>,
    ) -> (Kind, usize) {
        match request {
            Request::Get(keys) => {
                D::get(keys, &data.keys, out);
                keys.iter().for_each(|&key| self.asked.push_back(key));
                (if keys.len() == 1 { Kind::Get } else { Kind::Multiget }, keys.len())
            }
            Request::Set { key, version } => {
                let length = data.values.length(key);
                D::set_head(key, length, &data.keys, out);
                data.values.write(key, length, version, out);
                out.extend_from_slice(D::VALUE_END);
                (Kind::Set, 0)
            }
        }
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
        input: &'a [u8],
        now_ns: u64,
        data: &Dataset,
        tally: &mut Tally,
    ) -> Result<&'a [u8], Failure> {
        match data.protocol {
            Protocol::Text => self.read::<text::Text>(input, now_ns, data, tally),
            Protocol::Meta => self.read::<meta::Meta>(input, now_ns, data, tally),
            Protocol::Binary => self.read::<binary::Binary>(input, now_ns, data, tally),
        }
    }

    fn read<'a, D: Dialect>(
        &mut self,
        mut input: &'a [u8],
        now_ns: u64,
        data: &Dataset,
        tally: &mut Tally,
    ) -> Result<&'a [u8], Failure> {
        loop {
            if let Some(mut value) = self.value.take() {
                input = data.values.continue_check(&mut value.check, input);
                if value.check.remaining > 0 || input.len() < D::VALUE_END.len() {
                    self.value = Some(value);
                    return Ok(input);
                }
                input = input.strip_prefix(D::VALUE_END).ok_or_else(|| out_of_step(input))?;
                if !value.check.intact && data.check_values {
                    tally.count_error(|| format!("wrong value for key {}", data.quote(value.key)));
                }
                if value.ends_reply {
                    self.finish_request(now_ns, tally);
                }
            }
            if input.is_empty() {
                return Ok(input);
            }
            let Some(request) = self.pending.front() else {
                return Err(out_of_step(input));
            };
            let Some((part, rest)) = D::read(input, request.kind, &data.keys)? else {
                return Ok(input);
            };
            let (key, length, ends_reply) = match part {
                Part::Value { key, length } => (key, length, false),
                Part::OnlyValue { length } => (self.asked[0], length, true),
                Part::Done => {
                    tally.misses += request.keys_left as u64;
                    self.finish_request(now_ns, tally);
                    input = rest;
                    continue;
                }
                Part::Refused(reason) => {
                    tally.count_error(|| reason.to_string());
                    self.finish_request(now_ns, tally);
                    input = rest;
                    continue;
                }
            };
            let Some((stamp, body)) = rest.split_at_checked(length.min(STAMP_BYTES)) else {
                return Ok(input);
            };
            self.count_hit(key, data, tally);
            let check = data.values.begin_check(key, length, stamp);
            self.value = Some(Incoming { key, check, ends_reply });
            input = body;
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
            tally.sets += u64::from(request.kind == Kind::Set);
            let latency_ns = now_ns.saturating_sub(request.timing.due_ns);
            tally.latency_ns.saturating_record(latency_ns);
        }
    }
}

#[cold]
fn out_of_step(input: &[u8]) -> Failure {
    let end = memchr::memchr(b'\n', input).map_or(input.len(), |end| end + 1);
    Failure::unexpected(&input[..end])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::workload::ValueSizes;

    fn dataset() -> Dataset {
        let values = Values::new(ValueSizes::fixed(30));
        Dataset { keys: KeyFormat::new(10), values, protocol: Protocol::Text, check_values: true }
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
    fn meta_and_binary_count_a_hit_a_miss_and_a_refusal_at_any_split() {
        let mut value = Vec::new();
        dataset().values.write(Key::new(1), 30, 5, &mut value);
        let header = |opcode: u8, extras: u8, status: u8, body: u8| {
            [&[0x81, opcode, 0, 0, extras, 0, 0, status, 0, 0, 0, body][..], &[0; 12]].concat()
        };
        let meta = [b"VA 30\r\n", &value[..], b"\r\nEN\r\nNS\r\n"].concat();
        let (found, missing) = (header(0, 4, 0, 34), header(0, 0, 1, 2));
        let binary =
            [&found[..], &[0; 4], &value, &missing, b"no", &header(1, 0, 0x82, 0)].concat();
        for (protocol, replies) in [(Protocol::Meta, meta), (Protocol::Binary, binary)] {
            for piece_bytes in 1..=replies.len() {
                let (data, mut tally) = (Dataset { protocol, ..dataset() }, Tally::new());
                let (key, timing) = (Key::new(1), Timing { due_ns: 0, sent_ns: 0 });
                let mut conversation = Conversation::default();
                let set = Request::Set { key, version: 0 };
                for request in [Request::Get(&[key]), Request::Get(&[key]), set] {
                    conversation.ask(request, timing, &data, &mut Vec::new());
                }
                for piece in replies.chunks(piece_bytes) {
                    conversation.receive(piece, 1, &data, &mut tally).unwrap();
                }
                let counts = (tally.requests, tally.hits, tally.misses, tally.errors);
                assert_eq!(counts, (3, 1, 1, 1), "{protocol:?} in pieces of {piece_bytes}");
            }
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
            &[b'x'; text::MAX_LINE_BYTES],
        ];
        for reply in replies {
            let outcome = converse(&[reply], 7);
            let shown = reply.escape_ascii();
            assert!(matches!(outcome, Err(Failure::OutOfStep(_))), "{shown}");
        }
    }
}

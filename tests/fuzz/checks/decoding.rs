//! The decoder alone: it makes progress, keeps its bounds, and does not care how input is split.

use corecache::internal::config::Protocols;
use corecache::internal::protocol::op::Op;
use corecache::internal::protocol::{
    Admin, Decoder, Event, KEY_BYTES_MAX, Logins, Request, Style, item_fits,
};

use super::input::Reads;

pub const ITEM_BYTES_MAX: usize = 64 << 10;
/// A line and a value, unless the line is a list of keys.
const FRAME_BYTES_MAX: usize = (16 << 10) + ITEM_BYTES_MAX + 3;

/// Where the same input must get the same replies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Repeatability {
    /// They tell of timing or of the order of a keyed hash.
    Nowhere,
    /// They hold or depend on CAS tokens, which each shard draws for itself.
    OnOneCore,
    Everywhere,
}

/// An event with its bytes moved out, so that it outlives the decoder's buffers.
#[derive(Debug, PartialEq)]
struct Found(Event<'static>, [Vec<u8>; 3]);

pub fn check(input: &[u8], protocols: Protocols) -> Repeatability {
    let decode_both_ways = |logins| {
        let whole = decode(input, Decoder::new(protocols, logins), logins, Reads::Whole);
        let split = decode(input, Decoder::new(protocols, logins), logins, Reads::split(input));
        whole.iter().zip(&split).for_each(|(whole, split)| assert_eq!(whole, split));
        assert_eq!(whole.len(), split.len(), "the number of events");
        whole
    };
    decode_both_ways(Logins { text: true, sasl: true });
    let events = decode_both_ways(Logins::default());
    events.iter().map(repeatability).min().unwrap_or(Repeatability::Everywhere)
}

fn decode(input: &[u8], mut decoder: Decoder, logins: Logins, mut reads: Reads) -> Vec<Found> {
    let (mut start, mut end, mut found) = (0, 0, Vec::new());
    let (mut is_locked, mut idle_steps, mut awaited_bytes) = (logins.text, 0, 0);
    loop {
        let (arrived, mut scratch) = (&input[start..end], [0; KEY_BYTES_MAX]);
        // Only one of the two runs takes the shortcut, which compares it with the long way.
        let shortcut = matches!(reads, Reads::Whole).then(|| {
            let read = decoder.decode_read(arrived).map(|(used, read)| (used, read.into()));
            let set = || decoder.decode_set(arrived, ITEM_BYTES_MAX);
            read.or_else(|| set().map(|(used, set)| (used, Event::Request(set))))
        });
        let (used, event) = match shortcut.flatten() {
            Some(found) => found,
            None => decoder.decode(arrived, &mut scratch, ITEM_BYTES_MAX),
        };
        assert!(used <= arrived.len(), "it used bytes that have not arrived");
        start += used;
        if let Event::Incomplete { bytes_needed } = event {
            assert!(used == 0 && bytes_needed > arrived.len(), "it waits for what it has");
            assert!(bytes_needed <= FRAME_BYTES_MAX.max(arrived.len() + 1), "{bytes_needed}");
            if end == input.len() {
                return found;
            }
            awaited_bytes = bytes_needed;
            end += reads.next(input.len() - end);
            continue;
        }
        assert!(arrived.len() >= std::mem::take(&mut awaited_bytes), "it asked for too much");
        idle_steps += usize::from(used == 0);
        assert!(idle_steps <= 1, "only choosing the protocol may use no input");
        check_bounds(&event, is_locked);
        if let Event::Login { password, .. } = event {
            is_locked = password != b"secret";
            decoder.set_logged_in(!is_locked);
        }
        let is_last = matches!(event, Event::Quit(_) | Event::Close(_));
        found.extend(keep(event));
        if is_last {
            return found;
        }
    }
}

fn check_bounds(event: &Event, is_locked: bool) {
    let touches_cache = matches!(
        event,
        Event::Get { .. }
            | Event::Request(_)
            | Event::Admin(..)
            | Event::Subscribe(_)
            | Event::Await(_)
    );
    assert!(!(is_locked && touches_cache), "{event:?} before a login");
    if let Event::Get { key, .. } | Event::Request(Request { key, .. }) = event {
        assert!((1..=KEY_BYTES_MAX).contains(&key.len()), "a key of {} bytes", key.len());
    }
    if let Event::Request(Request { key, value, op: Op::Put(put), .. }) = event {
        assert!(item_fits(key.len(), value.len(), put.flags, ITEM_BYTES_MAX));
    }
}

fn keep(event: Event) -> Option<Found> {
    let none = &b""[..];
    let (event, bytes) = match event {
        Event::Get { key, with_cas, last } => {
            (Event::Get { key: none, with_cas, last }, [key, none, none])
        }
        Event::Request(Request { key, value, echo, op, style }) => {
            let request = Request { key: none, value: none, echo: none, op, style };
            (Event::Request(request), [key, value, echo])
        }
        Event::Admin(command, voice) => (Event::Admin(command, voice), [none; 3]),
        Event::Subscribe(prefixes) => (Event::Subscribe(none), [prefixes, none, none]),
        Event::Await(token) => (Event::Await(none), [token, none, none]),
        Event::Login { user, password, voice } => {
            (Event::Login { user: none, password: none, voice }, [user, password, none])
        }
        Event::Reply(reply) => (Event::Reply(none), [reply, none, none]),
        Event::Quit(reply) => (Event::Quit(none), [reply, none, none]),
        Event::Close(reply) => (Event::Close(none), [reply, none, none]),
        Event::Skipped | Event::Incomplete { .. } => return None,
    };
    Some(Found(event, bytes.map(<[u8]>::to_vec)))
}

fn repeatability(Found(event, [_, _, echo]): &Found) -> Repeatability {
    match event {
        Event::Admin(Admin::Stats(_) | Admin::Dump(_) | Admin::Watch(_), _)
        | Event::Subscribe(_)
        | Event::Await(_) => Repeatability::Nowhere,
        Event::Get { with_cas: true, .. } => Repeatability::OnOneCore,
        Event::Request(request) if echo.contains(&b'c') || involves_tokens(request) => {
            Repeatability::OnOneCore
        }
        _ => Repeatability::Everywhere,
    }
}

fn involves_tokens(request: &Request) -> bool {
    matches!(request.style, Style::Binary(_) | Style::Values { with_cas: true, .. })
        || match request.op {
            Op::Get(get) => get.cas != 0,
            Op::Put(put) => put.cas != 0,
            Op::Delete(delete) => delete.cas.is_some(),
            Op::Count(count) => count.cas != 0,
            Op::Inspect => true,
            Op::Oversized { .. } => false,
        }
}

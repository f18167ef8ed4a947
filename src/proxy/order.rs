//! A client's request, worded for a node.
//!
//! A classic command stays one, since a meta read would win leases that its client knows nothing of.
//! A meta command keeps its flags. The rest, and any key that is no word, becomes a meta command.
//! Nothing is quiet, so that each command has one reply.

use crate::client::errand::{Echo, Effect, Errand, Item, Target};
use crate::client::wire::{Expiry as WireExpiry, Reply, Status, Verb, WireKey, unix_now};
use crate::protocol::op::{Count, Get, Op, Put, PutMode};
use crate::protocol::time::Expiry;
use crate::protocol::words::{Words, push_number, signed, unsigned};
use crate::protocol::{Request, Style};

#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub request: Request<'a>,
    /// The key as the nodes hold it.
    pub key: WireKey<'a>,
    pub may_shed: bool,
}

impl Errand for Order<'_> {
    #[inline]
    fn key(&self) -> &[u8] {
        self.key.bytes
    }

    #[inline]
    fn effect(&self) -> Effect {
        match &self.request.op {
            Op::Get(Get { touch: Some(_), .. }) => Effect::Decide(Echo::Touch),
            Op::Get(Get { create: Some(_), .. }) => Effect::Claim { may_create: true },
            Op::Get(_) if !self.shows_token_or_lease() => Effect::Look,
            Op::Get(_) | Op::Inspect => Effect::Claim { may_create: false },
            Op::Put(Put { mode: PutMode::Set, .. }) => Effect::Store,
            Op::Put(_) if self.item().is_some() => Effect::Decide(Echo::Store),
            Op::Put(_) | Op::Count(_) => Effect::Decide(Echo::Forget),
            Op::Delete(it)
                if it.cas.is_some() || it.invalidate || it.empty_with_flags.is_some() =>
            {
                Effect::Decide(Echo::Delete)
            }
            Op::Delete(_) | Op::Oversized { .. } => Effect::Delete,
        }
    }

    #[inline]
    fn word(&self, target: Target, out: &mut Vec<u8>) -> Verb {
        let mut line = Line { out, target, order: self };
        match (self.request.style, &self.request.op) {
            (Style::Values { with_cas, .. }, Op::Get(get)) if !self.key.is_base64 => {
                line.retrieve(with_cas, get)
            }
            (_, Op::Oversized { .. }) => line.start(b"md ").end_meta(Verb::Any),
            (Style::Meta { .. }, _) => line.as_sent(),
            _ if self.key.is_base64 => line.translated(),
            (Style::Binary(_), Op::Get(get)) => line.retrieve(true, get),
            (Style::Line { .. }, _) => line.classic(),
            _ => line.translated(),
        }
    }

    fn word_echo(&self, out: &mut Vec<u8>) -> Verb {
        let mut line = Line { out, target: Target::default(), order: self };
        match self.request.op {
            Op::Put(put) => {
                line.start(b"ms ").number(b" ", self.request.value.len()).number(b" F", put.flags);
                let tags = Words(self.request.echo).filter(|word| word.starts_with(b"G"));
                tags.for_each(|word| _ = line.text(b" ").text(word));
                line.expiry(b" T", put.expiry).end_meta(Verb::AnyStore)
            }
            Op::Get(Get { touch: Some(expiry), .. }) => {
                line.start(b"mg ").expiry(b" T", expiry).end_meta(Verb::Any)
            }
            _ => line.start(b"md ").end_meta(Verb::Any),
        }
    }

    fn item(&self) -> Option<Item<'_>> {
        let Op::Put(put) = &self.request.op else { return None };
        let is_whole =
            !matches!(put.mode, PutMode::Append | PutMode::Prepend) && !put.older_cas_is_stale;
        let expiry = on_wire(put.expiry, None);
        is_whole.then_some(Item { value: self.request.value, flags: put.flags, expiry })
    }

    fn finds_nothing(&self, reply: &Reply) -> bool {
        let is_add = matches!(self.request.op, Op::Put(Put { mode: PutMode::Add, .. }));
        let is_not_stored = matches!(Words(reply.line()).next(), Some(b"NS" | b"NOT_STORED"));
        reply.status == Status::Missing || is_not_stored && !is_add
    }
}

impl Order<'_> {
    #[inline]
    fn shows_token_or_lease(&self) -> bool {
        match self.request.style {
            Style::Values { with_cas, .. } => with_cas,
            Style::Meta { .. } => {
                Words(self.request.echo).any(|word| matches!(word[0], b'c' | b'C' | b'R'))
            }
            Style::Line { .. } | Style::Binary(_) => true,
        }
    }
}

/// Shifting back undoes it. 0 means none, and so keeps its place.
pub fn shifted(token: u64, offset: u64) -> u64 {
    match (token, token.wrapping_add(offset)) {
        (0, _) => 0,
        (_, 0) => offset,
        (_, sum) => sum,
    }
}

#[inline]
fn on_wire(expiry: Expiry, secs_max: Option<u64>) -> i64 {
    let secs = match (expiry, secs_max) {
        (Expiry::Never, None) => return 0,
        (Expiry::AtUnix(unix), None) => return unix.min(i32::MAX as u32).into(),
        (Expiry::Never, _) => u64::MAX,
        (Expiry::AtUnix(unix), _) => u64::from(unix).saturating_sub(unix_now()),
        (Expiry::InSecs(secs), _) => secs.into(),
    };
    WireExpiry::after(secs.min(secs_max.unwrap_or(secs)), unix_now).0
}

struct Line<'a> {
    out: &'a mut Vec<u8>,
    target: Target,
    order: &'a Order<'a>,
}

impl Line<'_> {
    #[inline]
    fn retrieve(&mut self, with_cas: bool, get: &Get) -> Verb {
        match get.touch {
            None if with_cas => self.start(b"gets "),
            None => self.start(b"get "),
            Some(expiry) => {
                self.expiry(if with_cas { b"gats " } else { b"gat " }, expiry).start(b" ")
            }
        };
        self.end(Verb::Values { may_shed: self.order.may_shed })
    }

    fn classic(&mut self) -> Verb {
        match self.order.request.op {
            Op::Put(put) => {
                self.start(match put.mode {
                    PutMode::Set => b"set ",
                    PutMode::Add => b"add ",
                    PutMode::Replace => b"replace ",
                    PutMode::Append => b"append ",
                    PutMode::Prepend => b"prepend ",
                    PutMode::Swap => b"cas ",
                });
                let value_bytes = self.order.request.value.len();
                self.number(b" ", put.flags).expiry(b" ", put.expiry).number(b" ", value_bytes);
                if put.mode == PutMode::Swap {
                    self.token(b" ", put.cas);
                }
                return self.end(Verb::AnyStore);
            }
            Op::Get(get) => self.start(b"touch ").expiry(b" ", get.touch.unwrap_or_default()),
            Op::Count(Count { decrement: true, delta, .. }) => {
                self.start(b"decr ").number(b" ", delta)
            }
            Op::Count(count) => self.start(b"incr ").number(b" ", count.delta),
            _ => self.start(b"delete "),
        };
        self.end(Verb::Any)
    }

    /// It asks for all that a classic or binary reply shows.
    fn translated(&mut self) -> Verb {
        let (verb, token) = match self.order.request.op {
            Op::Get(get) => {
                self.start(b"mg ").text(b" v f c");
                get.touch.into_iter().for_each(|expiry| _ = self.expiry(b" T", expiry));
                (Verb::AnyGet { may_shed: self.order.may_shed }, None)
            }
            Op::Put(put) => {
                let value_bytes = self.order.request.value.len();
                self.start(b"ms ").number(b" ", value_bytes).number(b" c F", put.flags);
                self.expiry(b" T", put.expiry).text(match put.mode {
                    PutMode::Set | PutMode::Swap => b"",
                    PutMode::Add => b" ME",
                    PutMode::Replace => b" MR",
                    PutMode::Append => b" MA",
                    PutMode::Prepend => b" MP",
                });
                (Verb::AnyStore, Some(put.cas).filter(|&it| it != 0 || put.mode == PutMode::Swap))
            }
            Op::Count(count) => {
                self.start(b"ma ")
                    .number(if count.decrement { b" v c MD D" } else { b" v c D" }, count.delta);
                if let Some(expiry) = count.create {
                    self.expiry(b" N", expiry).number(b" J", count.initial);
                }
                (Verb::Any, Some(count.cas).filter(|&it| it != 0))
            }
            Op::Delete(delete) => {
                self.start(b"md ");
                (Verb::Any, delete.cas)
            }
            Op::Inspect | Op::Oversized { .. } => unreachable!("they are worded elsewhere"),
        };
        token.into_iter().for_each(|token| _ = self.token(b" C", token));
        self.end_meta(verb)
    }

    /// Flags are written anew, since a node that cannot follow a store's line runs its value.
    fn as_sent(&mut self) -> Verb {
        let Request { op, echo, value, .. } = self.order.request;
        let (name, verb, letters): (_, _, &[u8]) = match op {
            Op::Get(_) => {
                (b"mg ", Verb::AnyGet { may_shed: self.order.may_shed }, b"cfhklstuvCEGNORT")
            }
            Op::Put(_) => (b"ms ", Verb::AnyStore, b"cksCEFGIMNOT"),
            Op::Count(_) => (b"ma ", Verb::Any, b"cktvCDEJMNOT"),
            Op::Delete(_) => (b"md ", Verb::Any, b"kxCEFIOT"),
            Op::Inspect | Op::Oversized { .. } => (b"me ", Verb::Any, b""),
        };
        let is_base64 = self.order.key.is_base64 || Words(echo).any(|word| word[0] == b'b');
        self.text(name);
        WireKey { is_base64, ..self.order.key }.append_to(self.out);
        if verb == Verb::AnyStore {
            self.number(b" ", value.len());
        }
        for word in Words(echo).filter(|word| letters.contains(&word[0])) {
            let (flag, argument) = (&[b' ', word[0]], &word[1..]);
            let time = || signed::<i64>(argument).unwrap_or(0);
            match word[0] {
                b'C' | b'E' => self.token(flag, unsigned(argument).unwrap_or(0)),
                b'D' | b'F' | b'J' => self.number(flag, unsigned::<u64>(argument).unwrap_or(0)),
                b'N' | b'T' => self.expiry(flag, Expiry::from_wire(time())),
                b'R' => self.number(flag, time()),
                b'G' | b'O' => self.text(flag).text(argument),
                b'M' => self.text(flag).text(&argument[..argument.len().min(1)]),
                _ => self.text(flag),
            };
        }
        let creates = matches!(op, Op::Put(Put { create: true, .. }));
        let lasts_for_ever = !creates && !Words(echo).any(|word| word[0] == b'T');
        if verb == Verb::AnyStore && lasts_for_ever && self.target.ttl_secs_max.is_some() {
            self.expiry(b" T", Expiry::Never);
        }
        self.text(if is_base64 { b" b" } else { b"" }).end(verb)
    }

    #[inline(always)]
    fn text(&mut self, text: &[u8]) -> &mut Self {
        self.out.extend_from_slice(text);
        self
    }

    #[inline(always)]
    fn start(&mut self, before_key: &[u8]) -> &mut Self {
        self.text(before_key);
        self.order.key.append_to(self.out);
        self
    }

    #[inline]
    fn number(&mut self, before: &[u8], number: impl itoa::Integer) -> &mut Self {
        push_number(self.text(before).out, number);
        self
    }

    #[inline]
    fn expiry(&mut self, before: &[u8], expiry: Expiry) -> &mut Self {
        self.number(before, on_wire(expiry, self.target.ttl_secs_max))
    }

    fn token(&mut self, before: &[u8], token: u64) -> &mut Self {
        self.number(before, shifted(token, self.target.token_offset.wrapping_neg()))
    }

    fn end_meta(&mut self, verb: Verb) -> Verb {
        self.text(if self.order.key.is_base64 { b" b" } else { b"" }).end(verb)
    }

    #[inline(always)]
    fn end(&mut self, verb: Verb) -> Verb {
        self.text(b"\r\n");
        if verb == Verb::AnyStore {
            let value = self.order.request.value;
            self.out.reserve(value.len() + 2);
            self.text(value).text(b"\r\n");
        }
        verb
    }
}

//! The client's end of one connection, which also dates its operations in the history.

use std::collections::VecDeque;
use std::ops::Range;

use fastrand::Rng;

use crate::history::{Moment, Op, OpId, Outcome};
use crate::scenario::Scenario;
use crate::tenants::{self, Space};
use crate::wire::{Encoder, Form, Reply, binary, text};
use crate::workload::Token;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum State {
    #[default]
    Open,
    /// It sends no more, and reads to the end.
    Closing,
    /// Writes to it fail. What it sent before can still be read.
    Reset,
}

/// Where an operation's command lies in the stream.
struct Command {
    op: OpId,
    bytes: Range<usize>,
}

#[derive(Default)]
pub struct Client {
    pub state: State,
    pub is_binary: bool,
    /// It reads nothing before this step.
    pub deaf_until: u32,
    /// Before this step, the end of what it has sent does not arrive.
    mute_until: u32,
    withheld_bytes: usize,
    pub token: Option<Token>,
    /// What is still to come of the reply to its login.
    welcome: Vec<u8>,
    /// What the server has not read is at the end.
    outgoing: Vec<u8>,
    unread_bytes: usize,
    read_bytes: usize,
    undecoded: VecDeque<Command>,
    under_way: VecDeque<Command>,
    expected: VecDeque<(OpId, Form)>,
    incoming: Vec<u8>,
}

/// What the client does.
impl Client {
    pub fn new(is_binary: bool) -> Self {
        Self { is_binary, ..Self::default() }
    }

    /// It sends its commands without waiting for the reply.
    pub fn log_in(&mut self, space: Space) {
        (self.outgoing, self.welcome) = tenants::login(space, self.is_binary);
        self.unread_bytes = self.outgoing.len();
    }

    pub fn stall(&mut self, rng: &mut Rng, until: u32) {
        (self.mute_until, self.withheld_bytes) = (until, rng.usize(..=self.unread_bytes));
    }

    /// Commands that the server has not finished.
    pub fn unfinished(&self) -> usize {
        self.undecoded.len() + self.under_way.len()
    }

    pub fn awaits_reply(&self, history: &[Op]) -> bool {
        self.expected.iter().any(|&(id, form)| form.silence(&history[id as usize]).is_none())
    }

    /// Sends the end of the history, from `first` on.
    pub fn send(&mut self, rng: &mut Rng, scenario: &Scenario, history: &[Op], mut first: usize) {
        self.outgoing.drain(..self.outgoing.len() - self.unread_bytes);
        let encode = if self.is_binary { binary::encode } else { text::encode };
        while first < history.len() {
            let start = self.read_bytes + self.outgoing.len();
            let (out, expected) = (&mut self.outgoing, &mut self.expected);
            let mut encoder = Encoder { rng, scenario, out, expected };
            let count = encode(&mut encoder, first as OpId, &history[first..]);
            // A fence may follow, and the command runs without it.
            let has_fence = matches!(self.expected.back(), Some((_, Form::Fixed("MN"))));
            let fence_bytes = if has_fence { "mn\r\n".len() } else { 0 };
            let bytes = start..self.read_bytes + self.outgoing.len() - fence_bytes;
            let command = |op| Command { op: op as OpId, bytes: bytes.clone() };
            self.undecoded.extend((first..first + count).map(command));
            first += count;
        }
        self.unread_bytes = self.outgoing.len();
    }

    pub fn close(&mut self, with_quit: bool) {
        if with_quit {
            let quit = if self.is_binary { binary::QUIT } else { text::QUIT };
            self.outgoing.extend_from_slice(quit);
            self.unread_bytes += quit.len();
        }
        self.state = State::Closing;
    }

    /// Some of what the server has not read is lost. Returns whether that splits a command.
    pub fn reset(&mut self, rng: &mut Rng) -> bool {
        let lost_bytes = rng.usize(..=self.unread_bytes);
        self.outgoing.truncate(self.outgoing.len() - lost_bytes);
        self.unread_bytes -= lost_bytes;
        self.state = State::Reset;
        let end = self.read_bytes + self.unread_bytes;
        self.undecoded.iter().any(|command| command.bytes.start < end && end < command.bytes.end)
    }

    /// Takes replies. Each also ends every operation before it.
    pub fn hear(&mut self, bytes: &[u8], scenario: &Scenario, history: &mut [Op], now: Moment) {
        let (welcome, bytes) = bytes.split_at(self.welcome.len().min(bytes.len()));
        assert_eq!(welcome, self.welcome.drain(..welcome.len()).as_slice(), "a login failed");
        self.incoming.extend_from_slice(bytes);
        let mut used = 0;
        while used < self.incoming.len() {
            let &(id, form) = self.expected.front().expect("a reply came without a request");
            let op = &mut history[id as usize];
            let key = &scenario.keys[op.key];
            let Some(Reply { bytes, outcome, token }) =
                form.parse(id, op, key, &self.incoming[used..])
            else {
                break;
            };
            assert!(op.start.is_some(), "a reply came before its request: {op:?}");
            op.outcome = op.outcome.or(outcome);
            op.end.get_or_insert(now);
            let may_write =
                |key| scenario.contended.contains(key) || scenario.neighbours.contains(key);
            if let (Some(token), Some(Outcome::Value(content))) = (token, outcome)
                && may_write(&op.key)
            {
                self.token = Some(Token { key: op.key, token, hash: content.hash });
            }
            self.expected.pop_front();
            used += bytes;
        }
        self.incoming.drain(..used);
    }
}

/// What the server does.
impl Client {
    pub fn readable_bytes(&self, step: u32) -> usize {
        let withheld_bytes = if step < self.mute_until { self.withheld_bytes } else { 0 };
        self.unread_bytes.saturating_sub(withheld_bytes)
    }

    pub fn is_at_end(&self) -> bool {
        self.state != State::Open && self.unread_bytes == 0
    }

    pub fn read(&mut self, bytes: usize) -> &[u8] {
        let start = self.outgoing.len() - self.unread_bytes;
        self.unread_bytes -= bytes;
        self.read_bytes += bytes;
        &self.outgoing[start..][..bytes]
    }

    /// Decoding has come this far at some time after `since`. That is later than the client
    /// could know, so the check is stricter and has less to search.
    pub fn note_decoded(&mut self, undecoded_bytes: usize, history: &mut [Op], since: Moment) {
        let decoded_bytes = self.read_bytes - undecoded_bytes;
        let begun = self.undecoded.iter().take_while(|it| it.bytes.start < decoded_bytes);
        begun.for_each(|it| _ = history[it.op as usize].start.get_or_insert(since));
        while self.undecoded.front().is_some_and(|it| it.bytes.end <= decoded_bytes) {
            self.under_way.extend(self.undecoded.pop_front());
        }
    }

    /// The core holds that all it decoded has taken effect, and could answer the next command.
    pub fn note_idle(&mut self, history: &mut [Op], now: Moment) {
        self.under_way.drain(..).for_each(|it| _ = history[it.op as usize].end.get_or_insert(now));
    }

    pub fn note_cut_off(&mut self) {
        (self.state, self.unread_bytes) = (State::Reset, 0);
    }

    /// Every whole command that the server has read must have taken effect by now.
    pub fn note_closed(mut self, history: &mut [Op], now: Moment) {
        self.note_decoded(0, history, now);
        self.note_idle(history, now);
        self.undecoded.iter().for_each(|it| history[it.op as usize].start = None);
        assert_ne!(self.state, State::Open, "the server closed a good connection");
        if self.state == State::Closing {
            assert!(self.undecoded.is_empty(), "commands before a close were not read");
            assert!(self.incoming.is_empty(), "the last reply is cut short");
            for (id, form) in self.expected {
                let op = &mut history[id as usize];
                let silence = form.silence(op).unwrap_or_else(|| panic!("no reply to {op:?}"));
                op.outcome = silence.outcome;
            }
        }
    }
}

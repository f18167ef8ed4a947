//! A connection's replies up to the last whose value is still on flash. Its `output` follows them.

use std::collections::VecDeque;
use std::ops::Range;

use crate::exchange::{Fetch, Output};
use crate::flash::Buffer;

#[derive(Default)]
pub struct Late {
    /// What can be sent now.
    pub ready: Option<Box<Output>>,
    parts: VecDeque<Part>,
    /// So many parts, the first, have begun their reads.
    started: usize,
    /// Of the values of all parts, and of the buffers of those that have begun.
    value_bytes: usize,
    started_bytes: usize,
    /// Of the replies between the values: their length, and their heap.
    between_bytes: usize,
    heap_bytes: usize,
    /// Since a part was last answered, in so far as the core was running.
    pub waited_secs: u32,
    /// It waits for its turn to begin a read.
    pub is_queued: bool,
}

pub struct Part {
    pub before: Output,
    pub fetch: Fetch,
    pub state: State,
    read_bytes: usize,
}

pub enum State {
    Unstarted,
    /// With the read's number on its core. It may be waiting to hear where its record is.
    Reading(u64),
    /// With where in the buffer the value is.
    Got(Buffer, Range<usize>),
    /// What was read has failed its check, and the shard has yet to be asked.
    Lost,
    Missed {
        is_known_to_shard: bool,
    },
}

impl Part {
    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.before.capacity_bytes() + self.fetch.heap_bytes()
    }
}

impl Late {
    /// `output` is emptied into the replies that come before the value.
    pub fn push(&mut self, output: &mut Output, fetch: Fetch) {
        let mut before = Output::default();
        before.append(output, 0..output.bytes.len());
        output.clear();
        let part = Part { before, fetch, state: State::Unstarted, read_bytes: 0 };
        self.value_bytes += part.fetch.value_bytes;
        self.between_bytes += part.before.len();
        self.heap_bytes += part.heap_bytes();
        self.parts.push_back(part);
    }

    pub fn is_answered(&self) -> bool {
        self.parts.is_empty()
    }

    /// Of the values that have yet to come.
    pub fn awaited_bytes(&self) -> usize {
        self.value_bytes
    }

    /// Of the replies that are there.
    pub fn unsent_bytes(&self) -> usize {
        self.between_bytes + self.ready.as_ref().map_or(0, |it| it.len())
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
            + self.started_bytes
            + self.ready.as_ref().map_or(0, |it| it.capacity_bytes())
    }

    /// The next part to read, unless `window_bytes` are being read or are ready.
    pub fn next_unstarted(&self, window_bytes: usize) -> Option<&Fetch> {
        let ahead_bytes = self.started_bytes + self.ready.as_ref().map_or(0, |it| it.len());
        self.parts.get(self.started).filter(|_| ahead_bytes < window_bytes).map(|it| &it.fetch)
    }

    /// For that part.
    pub fn start(&mut self, state: State, read_bytes: usize) {
        let part = &mut self.parts[self.started];
        // The reply will also hold the value's parts in memory.
        (part.state, part.read_bytes) = (state, read_bytes.max(part.fetch.value_bytes));
        (self.started, self.started_bytes) =
            (self.started + 1, self.started_bytes + part.read_bytes);
    }

    pub fn reading(&mut self, number: u64) -> Option<&mut Part> {
        let mut started = self.parts.iter_mut().take(self.started);
        started.find(|part| matches!(part.state, State::Reading(it) if it == number))
    }

    pub fn is_reading(&self) -> bool {
        self.started > 0
    }

    /// The first part, if it is lost.
    pub fn lost(&mut self) -> Option<&mut Part> {
        self.parts.front_mut().filter(|part| matches!(part.state, State::Lost))
    }

    /// Whatever has not come is a miss.
    pub fn give_up(&mut self) {
        for part in &mut self.parts {
            if matches!(part.state, State::Unstarted | State::Reading(_) | State::Lost) {
                part.state = State::Missed { is_known_to_shard: false };
            }
        }
        self.started = self.parts.len();
    }

    /// The first part, if its read has ended.
    pub fn pop_answered(&mut self) -> Option<Part> {
        let has_ended = matches!(self.parts.front()?.state, State::Got(..) | State::Missed { .. });
        let part = has_ended.then(|| self.parts.pop_front())??;
        (self.started, self.waited_secs) = (self.started - 1, 0);
        self.started_bytes -= part.read_bytes;
        self.value_bytes -= part.fetch.value_bytes;
        self.between_bytes -= part.before.len();
        self.heap_bytes -= part.heap_bytes();
        Some(part)
    }
}

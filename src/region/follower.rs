//! Follows one other region's stream, and says when a change may have been missed. Time is an argument.
//!
//! Nothing that the bus says is trusted. A new reading begins with the last message again, which must be
//! the same one. Each origin numbers its messages, and says goodbye. A gap is excused only if it lies
//! before this cache [began](Follower::began).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bus::{Delivery, Extent, Micros, SECOND, Start};
use crate::protocol::region::{Header, Message, version};
use crate::worker::Progress;

/// An origin that sends nothing for this long, while its bus answers, may have died.
const SILENCE: Micros = 5 * SECOND;
/// After a longer time without word from the bus, silences count anew.
const LAPSE_MAX: Micros = 5 * SECOND / 2;
/// How long an origin that has left or fallen silent is remembered.
const MEMORY: Micros = 3600 * SECOND;
const ORIGINS_MAX: usize = 4096;
/// A first reading starts this long before the cache began, to find each origin's place.
const LEAD: Micros = 2 * SECOND;

/// Why the replicated keys must go. It completes a line of the log.
pub type Miss = &'static str;
const BROKEN: Miss = "its stream has lost messages, or is another one";

/// What a warm restart keeps.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Place {
    cursor: Option<Cursor>,
    origins: BTreeMap<u64, Origin>,
}

/// The last message that was read.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Cursor {
    created: Micros,
    sequence: u64,
    stamp: Micros,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Origin {
    node: u64,
    state: State,
    /// These four are of its last message.
    sequence: u64,
    position: u64,
    clock: u64,
    stamp: Micros,
    /// When that came.
    #[serde(skip)]
    seen_at: Micros,
    /// All of its changes before this time are here.
    #[serde(skip)]
    heard_at: Option<Micros>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Live,
    Silent,
    Gone,
}

pub enum Step<'a> {
    Skip,
    /// The reading must begin again.
    Reopen(Option<Miss>),
    Unreadable,
    Take(Taken<'a>),
}

pub struct Taken<'a> {
    pub message: Message<'a>,
    /// To be dealt with first.
    pub miss: Option<Miss>,
    pub late_secs: u32,
    /// It reaches back before the cache began, and so may have been outdone by a change that is not here.
    pub is_early: bool,
}

/// What [`Follower::review`] has found.
#[derive(Default)]
pub struct Review {
    pub miss: Option<Miss>,
    /// The clocks of the origins that were given up have reached at most this.
    pub clock: u64,
    pub forgotten: Vec<u64>,
    /// No token of those is later.
    pub settled: u64,
}

#[derive(Default)]
pub struct Follower {
    pub place: Place,
    /// The replicated keys were empty at this time. `None` after a warm restart.
    began: Option<Micros>,
    /// What the bus's clock is ahead of ours, at most.
    offset: Micros,
    created: Micros,
    expects_overlap: bool,
    has_advanced: bool,
    has_roster: bool,
    /// For a region without live origins.
    heard_at: Option<Micros>,
    /// The first and last of an unbroken series of times at which nothing was unread.
    current: Option<(Micros, Micros)>,
}

impl Follower {
    pub fn cold(now: Micros) -> Self {
        Self { began: Some(now), heard_at: Some(now), ..Self::default() }
    }

    pub fn warm(place: Place) -> Self {
        Self { place, has_roster: true, ..Self::default() }
    }

    fn begin_anew(&mut self, now: Micros) -> Option<Miss> {
        (self.place.cursor, self.began, self.has_roster) = (None, Some(now), false);
        Some(BROKEN)
    }

    /// The bus has no stream.
    pub fn lose_stream(&mut self, now: Micros) -> Option<Miss> {
        self.place.cursor?;
        self.begin_anew(now)
    }

    pub fn attach(&mut self, stream: Extent, offset: Micros, now: Micros) -> (Start, Option<Miss>) {
        (self.offset, self.created, self.has_advanced) = (offset, stream.created, false);
        let is_empty = stream.first > stream.last;
        let is_whole = match self.place.cursor {
            Some(at) if at.sequence + 1 == stream.first => at.created == stream.created,
            Some(at) => (stream.first..=stream.last).contains(&at.sequence),
            None => {
                let trimmed_at = if is_empty { stream.last_stamp } else { stream.first_stamp };
                stream.first == 1 || self.began.is_some_and(|began| trimmed_at <= began + offset)
            }
        };
        let miss = if is_whole { None } else { self.begin_anew(now) };
        let (created, since) = (stream.created, self.began.map(|began| began + offset - LEAD));
        let cursor = *self.place.cursor.insert(match (self.place.cursor, since) {
            (Some(cursor), _) => cursor,
            (None, None) => Cursor { created, sequence: 0, stamp: 0 },
            (None, Some(since)) if is_empty || stream.last_stamp < since => {
                Cursor { created, sequence: stream.last, stamp: stream.last_stamp }
            }
            (None, Some(since)) => return (Start::Since(since), miss),
        });
        self.expects_overlap = cursor.sequence >= stream.first;
        (Start::At(cursor.sequence.max(stream.first)), miss)
    }

    /// Whether [`Self::attach`] has left out older messages, and so needs [`Self::meet`].
    pub fn is_new(&self) -> bool {
        !self.has_roster
    }

    /// Learns of the origins that were quiet before the reading began. They may have taken changes since.
    pub fn meet(&mut self, roster: &[Delivery], now: Micros) {
        let (since, heard_at) =
            (self.began.map_or(Micros::MIN, |began| began + self.offset - LEAD), self.heard_at());
        for &Delivery { stamp, ref payload, .. } in roster.iter().filter(|it| it.stamp < since) {
            if let Some(Header {
                origin, node, sequence, position, clock, is_last: false, ..
            }) = Header::parse(payload)
            {
                let quiet = Origin {
                    node,
                    state: State::Live,
                    sequence,
                    position,
                    clock,
                    stamp,
                    seen_at: now,
                    heard_at,
                };
                self.place.origins.entry(origin).or_insert(quiet);
            }
        }
        self.has_roster = true;
    }

    pub fn has_read(&self, stream: Extent) -> bool {
        self.place.cursor.is_some_and(|at| at.sequence == stream.last)
            && stream.created == self.created
    }

    /// How long ago the bus stored it.
    pub fn age_of(&self, delivery: &Delivery, now: Micros) -> Micros {
        now + self.offset - delivery.stamp
    }

    pub fn receive<'a>(&mut self, delivery: &'a Delivery, now: Micros) -> Step<'a> {
        let &Delivery { sequence, stamp, .. } = delivery;
        match (self.place.cursor, std::mem::take(&mut self.expects_overlap)) {
            (Some(at), true) if (at.sequence, at.stamp) == (sequence, stamp) => return Step::Skip,
            (Some(at), false) if at.sequence + 1 == sequence => {}
            // It may have been lost only on the way.
            (Some(_), _) if self.has_advanced => return Step::Reopen(None),
            (Some(_), _) => return Step::Reopen(self.begin_anew(now)),
            (None, _) => {}
        }
        self.place.cursor = Some(Cursor { created: self.created, sequence, stamp });
        (self.has_advanced, self.offset) = (true, self.offset.max(stamp - now));
        Message::parse(&delivery.payload).map_or(Step::Unreadable, |it| self.take(it, stamp, now))
    }

    fn take<'a>(&mut self, message: Message<'a>, stamp: Micros, now: Micros) -> Step<'a> {
        let Header { origin: id, node, sequence, position, clock, .. } = message.header;
        let (header, region_heard_at) = (message.header, self.heard_at());
        if let Some(known) = self.place.origins.get_mut(&id).filter(|it| it.sequence >= sequence) {
            known.stamp = if known.sequence == sequence { stamp } else { known.stamp };
            return Step::Skip;
        }
        let previous =
            self.place.origins.get(&id).filter(|it| it.sequence + 1 == sequence).copied();
        // Its own stamp is later than that, by however long the bus was out of reach.
        let made = previous.map_or(stamp, |it| stamp.min(it.stamp + header.pause_micros as Micros));
        let made_at = made - self.offset;
        let is_early =
            self.began.is_some_and(|began| made_at - header.since_micros as Micros <= began);
        let mut miss = (previous.is_none() && sequence > 1 && !is_early)
            .then_some("a node's messages have a gap");
        if sequence == 1 {
            for old in self
                .place
                .origins
                .values_mut()
                .filter(|it| it.node == node && it.state != State::Gone)
            {
                (old.state, miss) =
                    (State::Gone, Some("a node has started again without having said goodbye"));
            }
        }
        let heard_at =
            previous.map_or(region_heard_at, |_| Some(made_at - header.until_micros as Micros));
        let state = if header.is_last { State::Gone } else { State::Live };
        self.heard_at = if header.is_last { heard_at } else { region_heard_at };
        self.place.origins.insert(
            id,
            Origin { node, state, sequence, position, clock, stamp, seen_at: now, heard_at },
        );
        Step::Take(Taken { message, miss, late_secs: ((now - made_at) / SECOND) as u32, is_early })
    }

    /// Nothing on the bus is unread.
    pub fn review(&mut self, now: Micros) -> Review {
        let since = self.current.filter(|it| now - it.1 <= LAPSE_MAX).map_or(now, |it| it.0);
        (self.current, self.heard_at) = (Some((since, now)), self.heard_at());
        let (origins, mut review) = (&mut self.place.origins, Review::default());
        let oldest =
            origins.values().map(|it| it.seen_at).min().filter(|_| origins.len() > ORIGINS_MAX);
        origins.retain(|&id, it| {
            let is_silent = it.state == State::Live && now - it.seen_at.max(since) >= SILENCE;
            let is_over =
                it.state != State::Live && now - it.seen_at >= MEMORY || Some(it.seen_at) == oldest;
            // One that was only cut off may have taken changes since it was first missed.
            if is_silent || is_over && it.state != State::Gone {
                (it.state, review.miss) = (State::Silent, Some("a node has fallen silent"));
                let quiet = version::of_millis((now + self.offset - it.stamp).max(0) as u64 / 1000);
                review.clock = review.clock.max(it.clock.saturating_add(quiet).min(version::MAX));
            }
            if is_over {
                review.forgotten.push(id);
                review.settled = review.settled.max(it.clock);
            }
            !is_over
        });
        review
    }

    /// All of the region's changes before this time are here, or have been made up for by a flush.
    pub fn heard_at(&self) -> Option<Micros> {
        let live = self.place.origins.values().filter(|it| it.state == State::Live);
        live.map(|it| it.heard_at).min().unwrap_or(self.heard_at)
    }

    pub fn progress(&self) -> impl Iterator<Item = (u64, Progress)> {
        let progress =
            |it: &Origin| Progress { position: it.position, is_live: it.state == State::Live };
        self.place.origins.iter().map(move |(&id, it)| (id, progress(it)))
    }

    /// The live origins, and the silent ones.
    pub fn counts(&self) -> [u64; 2] {
        [State::Live, State::Silent]
            .map(|state| self.place.origins.values().filter(|it| it.state == state).count() as u64)
    }
}

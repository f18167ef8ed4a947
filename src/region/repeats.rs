//! The deletes that `--region-repeat-deletes` will apply once more.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use super::bus::{Micros, SECOND};
use crate::config::{Mode, Regions, Rules};
use crate::exchange::SpaceId;
use crate::protocol::region::{Change, Record, Records};

pub struct Repeats {
    delay: Option<Micros>,
    rules: Arc<Rules>,
    queue: VecDeque<Repeat>,
    pub bytes: usize,
    bytes_max: usize,
    /// By space: when its latest flush, in place of deletes that found no room, is due.
    flushes: HashMap<SpaceId, Micros>,
}

pub struct Repeat {
    due_at: Micros,
    pub space: SpaceId,
    pub records: Vec<u8>,
}

impl Repeats {
    pub fn new(settings: &Regions) -> Self {
        let (queue, bytes, flushes) = Default::default();
        let delay = settings.repeat_after.map(|it| it.as_micros() as Micros);
        Self {
            delay,
            rules: settings.rules.clone(),
            queue,
            bytes,
            bytes_max: settings.queue_bytes,
            flushes,
        }
    }

    /// These records have just taken effect here.
    pub fn note(&mut self, space: SpaceId, all: &[u8], now: Micros) {
        let (Some(delay), mut records) = (self.delay, Vec::new()) else { return };
        let is_repeated =
            |it: &Record| it.key.is_empty() || self.rules.mode_of(it.key) == Some(Mode::Deletes);
        Records(all)
            .filter(is_repeated)
            .for_each(|it| Record { version: 0, ..it }.push(&mut records));
        let mut due_at = now + delay;
        if records.is_empty() || self.flushes.get(&space).is_some_and(|&at| at >= due_at) {
            return;
        } else if self.bytes + records.len() > self.bytes_max {
            // One flush stands for the deletes of a whole second.
            (records, due_at) = (Vec::new(), due_at + SECOND);
            Record::keyless(0, Change::Reset).push(&mut records);
            self.flushes.insert(space, due_at);
        }
        records.shrink_to_fit();
        self.bytes += size_of::<Repeat>() + records.len();
        let place = self.queue.partition_point(|it| it.due_at <= due_at);
        self.queue.insert(place, Repeat { due_at, space, records });
    }

    pub fn take_due(&mut self, now: Micros) -> Option<Repeat> {
        self.queue.front().filter(|it| it.due_at <= now)?;
        self.queue.pop_front().inspect(|it| self.bytes -= size_of::<Repeat>() + it.records.len())
    }

    pub fn pending(&self) -> impl Iterator<Item = &Repeat> {
        self.queue.iter()
    }
}

//! A core's work for the disks: the reads of its clients, and the transfers of the shards it has run.

use std::collections::VecDeque;
use std::io;

use super::buffers::URGENT_MILLIS;
use super::commands::Client;
use super::connections::{Connection, ConnectionId, Connections, Late, SMALL_BYTES, State};
use super::dispatch::Flights;
use super::shared::Shared;
use crate::exchange::{Asker, DiskNote, Fetch, Lane, Output};
use crate::flash::{Buffer, Data, Device, Reading, Transfer};
use crate::stats::flash::{FlashCount, FlashCounts, FlashReport};
use crate::store::Whereabouts;

/// For the clients of one core, at a time. One read may always be under way.
const READS_MAX: usize = 256;
const READ_BYTES_MIN: usize = 1 << 20;
/// How far a connection reads ahead of what its client has taken.
const WINDOW_BYTES: usize = 256 << 10;
/// A connection that gets nothing from the disk for this long gets misses instead.
const WAIT_SECS_MAX: u32 = 5;

/// A driver carries out its transfer, and gives it back.
pub struct Job {
    pub transfer: Transfer,
    owner: Owner,
}

#[derive(Clone, Copy)]
enum Owner {
    Shard(Lane),
    /// With the read's number. The connection may be gone when it ends.
    Client(ConnectionId, u64),
}

#[derive(Default)]
pub struct Fetcher {
    /// For the driver.
    jobs: VecDeque<Job>,
    /// Connections that can begin a read. They take turns.
    waiting: VecDeque<ConnectionId>,
    /// Under way.
    transfers: usize,
    reads: usize,
    read_bytes: usize,
    read_bytes_max: usize,
    next_number: u64,
    /// While memory is short, no large read begins before this millisecond.
    held_until: u64,
    /// Those that wait for that, so that small reads pass them.
    slowed: VecDeque<ConnectionId>,
    /// Since the last look for connections that have waited too long.
    has_begun_any: bool,
    /// The first that waits cannot begin yet.
    is_held: bool,
    counts: FlashCounts,
}

fn device(shared: &Shared) -> &Device {
    shared.cache.flash.as_ref().expect("only a flash tier makes work for a disk")
}

fn check(device: &Device, fetch: &Fetch, mut buffer: Buffer) -> State {
    let value = fetch.distant.location.open(device, &mut buffer, fetch.key());
    value.map_or(State::Lost, |value| State::Got(buffer, value))
}

fn next_read(connection: &Connection, is_tight: bool) -> Option<&Fetch> {
    let window_bytes = if is_tight { SMALL_BYTES } else { WINDOW_BYTES };
    connection.late.as_ref()?.next_unstarted(window_bytes.saturating_sub(connection.sending_bytes))
}

impl Fetcher {
    pub fn new(shared: &Shared) -> Self {
        let flash = shared.facts.config.flash.as_ref();
        let share_bytes = flash.map_or(0, |it| it.buffer_bytes / 4 / shared.facts.client_cores);
        Self { read_bytes_max: share_bytes.max(READ_BYTES_MIN), ..Self::default() }
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty() || self.has_slowed()
    }

    /// They need a tick soon, which no completion may bring.
    #[inline]
    pub fn has_slowed(&self) -> bool {
        !self.slowed.is_empty()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.waiting.is_empty() && !self.is_held
    }

    pub fn is_idle(&self) -> bool {
        self.transfers == 0 && !self.has_waiters()
    }

    pub fn hand_over_counts(&mut self, report: &mut FlashReport) {
        report.counts.merge(&std::mem::take(&mut self.counts));
        report.transfers_under_way = self.transfers as u64;
    }

    pub fn order(&mut self, lane: Lane, transfer: Transfer) {
        self.transfers += 1;
        self.jobs.push_back(Job { transfer, owner: Owner::Shard(lane) });
    }

    #[inline]
    pub fn next_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// Returns the connection that has got its value, or its miss.
    pub fn finish(
        &mut self,
        (Job { transfer, owner }, result): (Job, io::Result<()>),
        (connections, flights): (&mut Connections, &mut Flights),
        (shared, now_secs): (&Shared, u32),
    ) -> Option<ConnectionId> {
        (self.transfers, self.is_held) = (self.transfers - 1, false);
        if let Err(error) = &result {
            let verb = if matches!(transfer.data, Data::Read(_)) { "read" } else { "write" };
            let path =
                shared.facts.config.flash.as_ref().map(|it| &it.paths[transfer.file].path)?;
            device(shared).complain(now_secs, format_args!("cannot {verb} {path:?}: {error}"));
            self.counts.add(FlashCount::IoErrors, 1);
        }
        match owner {
            Owner::Shard(lane) => {
                flights
                    .batch_for(lane)
                    .disk_notes
                    .push(DiskNote::Finished(transfer, result.is_err()));
                None
            }
            Owner::Client(id, number) => {
                (self.reads, self.read_bytes) =
                    (self.reads - 1, self.read_bytes - transfer.bytes().len());
                let part = connections[id].late.as_mut()?.reading(number)?;
                part.state = match transfer.into_buffer().filter(|_| result.is_ok()) {
                    Some(buffer) => check(device(shared), &part.fetch, buffer),
                    None => State::Missed { is_known_to_shard: false },
                };
                Some(id)
            }
        }
    }

    /// Begins one read. Returns the connection whose turn it was, or `None` if no more can begin.
    /// One from a buffer ends at once, and adds to `copied_bytes`.
    pub fn start_next(
        &mut self,
        connections: &mut Connections,
        shared: &Shared,
        memory: Memory,
        copied_bytes: &mut usize,
    ) -> Option<ConnectionId> {
        let is_slowing = memory.is_pressed && memory.now < self.held_until;
        if !is_slowing && !self.is_held {
            self.slowed.pop_front().into_iter().for_each(|id| self.waiting.push_front(id));
        }
        let (id, device) = (*self.waiting.front()?, device(shared));
        if let Some(fetch) = next_read(&connections[id], memory.is_tight) {
            let bytes = fetch.distant.location.read_bytes(device);
            self.is_held = self.reads > 0
                && (self.reads >= READS_MAX || self.read_bytes + bytes > self.read_bytes_max);
            if self.is_held {
                return None;
            } else if bytes > SMALL_BYTES && is_slowing {
                self.slowed.push_back(id);
                return self.waiting.pop_front();
            } else if bytes > SMALL_BYTES && memory.is_pressed {
                self.held_until = memory.now + URGENT_MILLIS;
            }
            let state = self.read(id, fetch, device);
            *copied_bytes += if matches!(state, State::Reading(_)) { 0 } else { bytes };
            connections[id]
                .late
                .iter_mut()
                .zip([state])
                .for_each(|(it, state)| it.start(state, bytes));
        }
        connections[id].late.iter_mut().for_each(|late| late.is_queued = false);
        self.waiting.pop_front()
    }

    fn read(&mut self, id: ConnectionId, fetch: &Fetch, device: &Device) -> State {
        self.has_begun_any = true;
        match fetch.distant.location.read(device, false) {
            Reading::Done(buffer) => check(device, fetch, buffer),
            Reading::Needs(transfer) => {
                self.next_number += 1;
                (self.transfers, self.reads) = (self.transfers + 1, self.reads + 1);
                self.read_bytes += transfer.bytes().len();
                self.jobs.push_back(Job { transfer, owner: Owner::Client(id, self.next_number) });
                State::Reading(self.next_number)
            }
        }
    }

    /// A shard has said where a lost value is. Returns the connection, if it still waits for that.
    #[cold]
    pub fn redirect(
        &mut self,
        ((tag, number), whereabouts): (Asker, Whereabouts),
        connections: &mut Connections,
        shared: &Shared,
    ) -> Option<ConnectionId> {
        let id = ConnectionId(tag);
        let part = connections[id].late.as_mut()?.reading(number)?;
        part.state = match whereabouts {
            Whereabouts::Flash(location) => {
                part.fetch.distant.location = location;
                self.read(id, &part.fetch, device(shared))
            }
            Whereabouts::Copied(buffer) => {
                let value = 0..buffer.as_bytes().len();
                State::Got(buffer, value)
            }
            Whereabouts::Gone => State::Missed { is_known_to_shard: true },
        };
        Some(id)
    }

    /// To be called after any change to a connection that has late replies.
    pub fn review(&mut self, client: &mut Client) {
        let Some(mut late) = client.connection.late.take() else { return };
        if client.connection.discards_output {
            late.give_up();
        }
        self.collect(&mut late, client);
        if let Some(part) = late.lost() {
            self.next_number += 1;
            part.state = State::Reading(self.next_number);
            let (asker, fetch) = ((client.id.0, self.next_number), &part.fetch);
            let note = DiskNote::Search(asker, fetch.key().into(), fetch.distant.as_lost());
            client.flights.batch_for(fetch.lane).disk_notes.push(note);
        }
        let connection = &mut *client.connection;
        if late.is_answered() {
            if let Some(mut ready) = late.ready {
                let rest = connection.output.take();
                rest.iter().for_each(|rest| ready.append(rest, 0..rest.bytes.len()));
                rest.into_iter().for_each(|rest| client.holdings.recycle_output(rest));
                connection.output = Some(ready);
            }
            return;
        }
        let was_queued = late.is_queued;
        connection.late = Some(late);
        if !was_queued && next_read(connection, client.holdings.is_tight()).is_some() {
            connection.late.iter_mut().for_each(|late| late.is_queued = true);
            self.waiting.push_back(client.id);
        }
    }

    /// Words the replies whose reads have ended.
    fn collect(&mut self, late: &mut Late, client: &mut Client) {
        let is_gone = client.connection.discards_output;
        while let Some(part) = late.pop_answered() {
            let ready: &mut Output =
                late.ready.get_or_insert_with(|| client.holdings.outputs.take());
            let (lane, mut fetch) = (part.fetch.lane, part.fetch);
            ready.append(&part.before, 0..part.before.bytes.len());
            let far = match &part.state {
                State::Got(buffer, value) => Some(&buffer.as_bytes()[value.clone()]),
                _ => None,
            };
            if !is_gone {
                fetch.write_reply(&mut ready.bytes, far);
            }
            fetch
                .distant
                .near
                .take()
                .into_iter()
                .for_each(|it| client.flights.end_loan(lane, it.pin));
            self.counts.add(FlashCount::GetsAborted, is_gone.into());
            let note = match part.state {
                State::Got(buffer, value) if fetch.distant.is_wanted_up => {
                    Some(DiskNote::Got(fetch, buffer, value))
                }
                State::Missed { is_known_to_shard: false } if !is_gone => {
                    Some(DiskNote::Missed(fetch))
                }
                _ => None,
            };
            note.into_iter().for_each(|note| client.flights.batch_for(lane).disk_notes.push(note));
        }
    }

    /// Once a second. Returns the connections that have waited too long, and now have their misses.
    pub fn time_out(
        &mut self,
        connections: &mut Connections,
        shared: &Shared,
        now_secs: u32,
    ) -> Vec<ConnectionId> {
        let mut waiting = connections.select(|it| it.late.is_some() && it.sending_bytes == 0);
        // A queue that moves is no fault of the disk.
        let is_moving = std::mem::take(&mut self.has_begun_any);
        waiting.retain(|&id| {
            let Some(late) = &mut connections[id].late else { return false };
            late.waited_secs += u32::from(late.is_reading() || !is_moving);
            let is_overdue = late.waited_secs > WAIT_SECS_MAX;
            if is_overdue {
                late.give_up();
                device(shared).complain(
                    now_secs,
                    format_args!("reads take over {WAIT_SECS_MAX} s, and end as misses"),
                );
            }
            is_overdue
        });
        waiting
    }
}

/// How the core's buffers stand at this millisecond.
#[derive(Clone, Copy)]
pub struct Memory {
    pub is_tight: bool,
    pub is_pressed: bool,
    pub now: u64,
}

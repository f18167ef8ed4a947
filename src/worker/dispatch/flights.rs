//! A core's own batches, and whose requests they hold.
//!
//! Each connection's requests form a list through the flights, which keeps its replies in order
//! however the shards answer. A link of that list is a run of entries, so a pipeline for one shard
//! costs one link and one copy of its replies.

use std::ops::Range;
use std::time::Duration;

use crate::exchange::{Batch, Lane, Output, Parcel, Requests, SpaceId};
use crate::stats::latency::CommandCounts;
use crate::store::Pin;
use crate::worker::connections::{Connection, ConnectionId, Late, Place, Queue};
use crate::worker::spares::Spares;

const NO_FLIGHT: u32 = u32::MAX;
/// Requests that a core may have under way, over all its connections.
const ENTRIES_MAX: usize = 4096;
/// Requests that a core starts in one tick, which keeps a tick well under a millisecond.
const ENTRIES_PER_TICK: usize = 1024;

#[derive(Clone, Copy)]
struct Link {
    connection: ConnectionId,
    next: Place,
    first_entry: u32,
    entries: u32,
    bytes: usize,
}

#[derive(Default)]
struct Flight {
    /// Present while being filled, and again once it is back.
    parcel: Option<Parcel>,
    /// Once it is back.
    landed_bytes: Option<usize>,
    lane: Option<Lane>,
    links: Vec<Link>,
    undelivered_links: usize,
    /// When its core woke for the tick that filled it.
    started_at: Duration,
    commands: CommandCounts,
}

pub struct Flights {
    flights: Vec<Flight>,
    vacant: Vec<u32>,
    shards: usize,
    /// By lane: the flight being filled.
    boarding: Vec<u32>,
    /// The lanes that have one.
    destinations: Vec<Lane>,
    spare_parcels: Spares<Parcel>,
    /// Entries that have no reply yet, over all flights.
    entries: usize,
    /// Of those, with tenants only.
    entries_by_space: Vec<usize>,
    /// How many more may start in this tick.
    tick_allowance: usize,
    /// The heap of the batches that are back, and wait for earlier replies.
    landed_bytes: usize,
}

impl Flights {
    pub fn new(shards: usize, spaces: usize, spare_bytes: usize) -> Self {
        Self {
            flights: Vec::new(),
            vacant: Vec::new(),
            shards,
            boarding: Vec::new(),
            destinations: Vec::new(),
            spare_parcels: Spares::new(spare_bytes),
            entries: 0,
            entries_by_space: vec![0; if spaces > 1 { spaces } else { 0 }],
            tick_allowance: ENTRIES_PER_TICK,
            landed_bytes: 0,
        }
    }

    /// How many more requests may start now. A tenant gets at most half of what the others leave,
    /// so that one whose queues are blocked holds up no other.
    #[inline]
    pub fn allowance(&self, space: SpaceId) -> u32 {
        let own = self.entries_by_space.get(usize::from(space)).copied().unwrap_or(0);
        self.tick_allowance.min(ENTRIES_MAX.saturating_sub(self.entries + own)) as u32
    }

    #[inline]
    pub fn is_tick_full(&self) -> bool {
        self.tick_allowance == 0
    }

    /// Fresh input must not be able to starve the connections that wait for a turn.
    #[inline]
    pub fn keep_share_for_waiters(&mut self) {
        self.tick_allowance = self.tick_allowance.max(ENTRIES_PER_TICK / 4);
    }

    #[inline]
    pub fn renew_allowance(&mut self) {
        self.tick_allowance = ENTRIES_PER_TICK;
    }

    #[inline]
    pub fn use_allowance(&mut self, entries: usize) {
        self.tick_allowance = self.tick_allowance.saturating_sub(entries);
    }

    pub fn is_empty(&self) -> bool {
        self.flights.len() == self.vacant.len()
    }

    #[inline]
    pub fn landed_bytes(&self) -> usize {
        self.landed_bytes
    }

    #[inline(always)]
    fn board(&mut self, lane: Lane) -> u32 {
        match self.boarding.get(self.index_of(lane)) {
            None | Some(&NO_FLIGHT) => self.open(lane),
            Some(&number) => number,
        }
    }

    #[inline(always)]
    fn index_of(&self, lane: Lane) -> usize {
        usize::from(lane.space) * self.shards + lane.shard()
    }

    #[inline(never)]
    fn open(&mut self, lane: Lane) -> u32 {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.flights.push(Flight::default());
            self.flights.len() as u32 - 1
        });
        let mut parcel = self.spare_parcels.take();
        (parcel.content.flight, parcel.content.space) = (number, lane.space);
        let flight = &mut self.flights[number as usize];
        (flight.parcel, flight.lane) = (Some(parcel), Some(lane));
        let index = self.index_of(lane);
        self.boarding.resize(self.boarding.len().max(index + 1), NO_FLIGHT);
        self.boarding[index] = number;
        self.destinations.push(lane);
        number
    }

    /// This tick's batch for a lane.
    pub fn batch_for(&mut self, lane: Lane) -> &mut Batch {
        let number = self.board(lane);
        &mut self.flights[number as usize].parcel.as_mut().expect("a flight boards at home").content
    }

    /// The lane of the queue's last request, if its batch is still being filled.
    pub fn boarding_lane_of(&self, queue: &Queue) -> Option<Lane> {
        let flight = self.flights.get(queue.last.flight as usize).filter(|_| queue.len > 0)?;
        flight.lane.filter(|&lane| self.boarding[self.index_of(lane)] == queue.last.flight)
    }

    pub fn end_loan(&mut self, lane: Lane, pin: Pin) {
        self.batch_for(lane).pins.push(pin);
    }

    /// Queues a place for the connection. The caller pushes exactly one entry. `bytes` count against
    /// the connection until the reply, and `command` names the entry among the latencies.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        lane: Lane,
        (connection, queue): (ConnectionId, &mut Queue),
        (command, bytes): (Option<usize>, usize),
    ) -> &mut Requests {
        let number = self.board(lane);
        let links = self.flights[number as usize].links.len() as u32;
        if queue.len == 0 || queue.last.flight != number || queue.last.link + 1 != links {
            self.add_link(Place { flight: number, link: links }, connection, queue);
        }
        let flight = &mut self.flights[number as usize];
        let link = &mut flight.links[queue.last.link as usize];
        (link.entries, link.bytes) = (link.entries + 1, link.bytes + bytes);
        (queue.len, queue.bytes) = (queue.len + 1, queue.bytes + bytes);
        command.into_iter().for_each(|command| flight.commands[command] += 1);
        self.entries += 1;
        self.entries_by_space
            .get_mut(usize::from(lane.space))
            .into_iter()
            .for_each(|own| *own += 1);
        &mut flight.parcel.as_mut().expect("a flight boards at home").content.requests
    }

    #[inline]
    fn add_link(&mut self, place: Place, connection: ConnectionId, queue: &mut Queue) {
        let Place { flight, link } = std::mem::replace(&mut queue.last, place);
        match queue.len {
            0 => queue.first = place,
            _ => self.flights[flight as usize].links[link as usize].next = place,
        }
        let flight = &mut self.flights[place.flight as usize];
        let first_entry = flight.links.last().map_or(0, |it| it.first_entry + it.entries);
        flight.links.push(Link { connection, next: place, first_entry, entries: 0, bytes: 0 });
        flight.undelivered_links += 1;
    }

    #[inline]
    pub fn destinations(&self) -> &[Lane] {
        &self.destinations
    }

    /// Takes one of this tick's batches.
    #[inline]
    pub fn depart(&mut self, started_at: Duration) -> Option<(usize, Parcel)> {
        let lane = self.destinations.pop()?;
        let index = self.index_of(lane);
        let flight =
            &mut self.flights[std::mem::replace(&mut self.boarding[index], NO_FLIGHT) as usize];
        flight.started_at = started_at;
        flight.parcel.take().map(|parcel| (lane.shard(), parcel))
    }

    /// The connection of each entry.
    pub fn senders(&self, flight: u32) -> impl Iterator<Item = ConnectionId> {
        let links = self.flights[flight as usize].links.iter();
        links.flat_map(|link| std::iter::repeat_n(link.connection, link.entries as usize))
    }

    /// Returns when the batch was started, and what it held.
    #[inline]
    pub fn land(&mut self, parcel: Parcel) -> (Duration, CommandCounts) {
        let (flight, bytes) =
            (&mut self.flights[parcel.content.flight as usize], parcel.content.capacity_bytes());
        self.landed_bytes += bytes;
        (flight.parcel, flight.landed_bytes) = (Some(parcel), Some(bytes));
        // It is not recycled before its links have been gone through.
        flight.undelivered_links += 1;
        (flight.started_at, std::mem::take(&mut flight.commands))
    }

    /// `None` past the flight's last link.
    #[inline]
    pub fn connection_at(&self, place: Place) -> Option<ConnectionId> {
        Some(self.flights[place.flight as usize].links.get(place.link as usize)?.connection)
    }

    /// Adds the connection's replies to its output, up to the first that is still missing.
    #[inline]
    pub fn deliver(&mut self, connection: &mut Connection, spares: &mut Spares<Box<Output>>) {
        let (queue, output) = (&mut connection.queue, &mut connection.output);
        let output = output.get_or_insert_with(|| spares.take());
        let (entries_before, bytes_before) = (queue.len, output.len());
        let mut late_bytes = 0;
        while queue.len > 0 {
            let number = queue.first.flight;
            let flight = &mut self.flights[number as usize];
            let Some(parcel) = flight.parcel.as_mut().filter(|_| flight.landed_bytes.is_some())
            else {
                break;
            };
            let (batch, link) = (&mut parcel.content, flight.links[queue.first.link as usize]);
            let first = link.first_entry as usize;
            if !batch.fetches.is_empty() {
                late_bytes += deliver_late(
                    batch,
                    first..first + link.entries as usize,
                    (&mut connection.late, output),
                );
            } else if flight.links.len() == 1 && output.is_empty() {
                std::mem::swap(&mut **output, &mut batch.replies);
            } else {
                output.append(
                    &batch.replies,
                    batch.reply_range(first..first + link.entries as usize),
                );
            }
            let own = self.entries_by_space.get_mut(usize::from(batch.space));
            own.into_iter().for_each(|own| *own -= link.entries as usize);
            (queue.first, queue.len) = (link.next, queue.len - link.entries);
            queue.bytes -= link.bytes;
            self.release(number);
        }
        if let entries @ 1.. = entries_before - queue.len {
            self.entries -= entries as usize;
            connection.reply_bytes =
                ((output.len() + late_bytes - bytes_before) / entries as usize) as u32;
        }
    }

    /// Once for each link, and once after [`Self::land`].
    #[inline(always)]
    pub fn release(&mut self, number: u32) {
        let flight = &mut self.flights[number as usize];
        flight.undelivered_links -= 1;
        if flight.undelivered_links == 0 {
            self.recycle(number);
        }
    }

    fn recycle(&mut self, number: u32) {
        const LINKS_KEPT_MAX: usize = 4096;
        let flight = &mut self.flights[number as usize];
        let mut parcel = flight.parcel.take().expect("it has landed");
        self.landed_bytes -= flight.landed_bytes.take().unwrap_or(0);
        flight.links.clear();
        if flight.links.capacity() > 16 {
            flight.links.shrink_to(LINKS_KEPT_MAX / (number as usize + 1) + 16);
        }
        parcel.content.clear();
        let bytes = size_of::<Batch>() + parcel.content.capacity_bytes();
        self.spare_parcels.give(parcel, bytes);
        self.vacant.push(number);
    }
}

/// For entries among which some may have their values on flash. Returns how many bytes of replies
/// are late now, beyond those that were before.
#[inline(never)]
fn deliver_late(
    batch: &mut Batch,
    entries: Range<usize>,
    (late, output): (&mut Option<Box<Late>>, &mut Output),
) -> usize {
    let (mut next, mut late_bytes) = (entries.start, 0);
    for at in batch.fetches.partition_point(|&(entry, _)| entry < next)..batch.fetches.len() {
        let (entry, fetch) = &mut batch.fetches[at];
        let (end, Some(fetch)) = (*entry + 1, fetch.take_if(|_| *entry < entries.end)) else {
            break;
        };
        output.append(&batch.replies, batch.reply_range(next..end));
        (next, late_bytes) = (end, late_bytes + output.len() + fetch.value_bytes);
        late.get_or_insert_default().push(output, fetch);
    }
    output.append(&batch.replies, batch.reply_range(next..entries.end));
    late_bytes
}

//! A core's own batches, from the first entry until the last reply is handed over.
//!
//! Each connection's requests form a list through the flights, which keeps its replies in order
//! however the shards answer.

use super::batch::{Batch, Requests};
use super::connection::ConnectionId;
use super::mailbox::Letter;
use super::spares::Spares;
use super::tenants::SpaceId;

pub type Parcel = Box<Letter<Batch>>;

const NO_FLIGHT: u32 = u32::MAX;

/// One shard of one space. Each has its own batch in a tick.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Lane {
    pub space: SpaceId,
    shard: u16,
}

impl Lane {
    #[inline]
    pub fn new(space: SpaceId, shard: usize) -> Self {
        Self { space, shard: shard as u16 }
    }

    #[inline]
    pub fn shard(self) -> usize {
        self.shard.into()
    }
}

/// One entry of one flight.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Place {
    pub flight: u32,
    pub index: u32,
}

/// A connection's requests that have no reply yet, oldest first.
#[derive(Default)]
pub struct Queue {
    pub len: u32,
    /// Of those that have been charged.
    pub bytes: usize,
    /// Some of them are not reads of local copies.
    pub is_in_order: bool,
    first: Place,
    last: Place,
}

impl Queue {
    #[inline]
    pub fn first(&self) -> Option<Place> {
        (self.len > 0).then_some(self.first)
    }
}

#[derive(Clone, Copy)]
struct Link {
    connection: ConnectionId,
    next: Place,
    bytes: u32,
}

#[derive(Default)]
struct Flight {
    /// Present while being filled, and again once it is back.
    parcel: Option<Parcel>,
    is_back: bool,
    links: Vec<Link>,
    unclaimed: u32,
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
    /// Entries not yet claimed, over all flights.
    pub entries: usize,
    /// The heap of the batches that are back, and wait for earlier replies.
    pub landed_bytes: usize,
}

impl Flights {
    pub fn new(shards: usize, spare_bytes: usize) -> Self {
        Self {
            flights: Vec::new(),
            vacant: Vec::new(),
            shards,
            boarding: Vec::new(),
            destinations: Vec::new(),
            spare_parcels: Spares::new(spare_bytes),
            entries: 0,
            landed_bytes: 0,
        }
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
        self.flights[number as usize].parcel = Some(parcel);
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

    /// Queues a place for the connection. The caller pushes exactly one entry.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        lane: Lane,
        connection: ConnectionId,
        queue: &mut Queue,
    ) -> &mut Requests {
        let number = self.board(lane);
        let place = Place { flight: number, index: self.flights[number as usize].unclaimed };
        match queue.len {
            0 => queue.first = place,
            _ => {
                self.flights[queue.last.flight as usize].links[queue.last.index as usize].next =
                    place
            }
        }
        (queue.last, queue.len) = (place, queue.len + 1);
        queue.is_in_order = true;
        self.entries += 1;
        let flight = &mut self.flights[number as usize];
        flight.links.push(Link { connection, next: place, bytes: 0 });
        flight.unclaimed += 1;
        &mut flight.parcel.as_mut().expect("a flight boards at home").content.requests
    }

    /// Counts the size of the queue's last request until it is claimed.
    #[inline]
    pub fn charge(&mut self, queue: &mut Queue, bytes: usize) {
        self.flights[queue.last.flight as usize].links[queue.last.index as usize].bytes =
            bytes as u32;
        queue.bytes += bytes;
    }

    pub fn destinations(&self) -> &[Lane] {
        &self.destinations
    }

    /// Takes one of this tick's batches.
    pub fn depart(&mut self) -> Option<(usize, Parcel)> {
        let lane = self.destinations.pop()?;
        let index = self.index_of(lane);
        let number = std::mem::replace(&mut self.boarding[index], NO_FLIGHT);
        self.flights[number as usize].parcel.take().map(|parcel| (lane.shard(), parcel))
    }

    pub fn land(&mut self, parcel: Parcel) {
        self.landed_bytes += parcel.content.capacity_bytes();
        let flight = &mut self.flights[parcel.content.flight as usize];
        (flight.parcel, flight.is_back) = (Some(parcel), true);
    }

    /// `None` past the flight's last entry.
    #[inline]
    pub fn connection_at(&self, place: Place) -> Option<ConnectionId> {
        let link = self.flights[place.flight as usize].links.get(place.index as usize)?;
        Some(link.connection)
    }

    #[inline]
    pub fn landed(&self, flight: u32) -> Option<&Batch> {
        let flight = &self.flights[flight as usize];
        flight.parcel.as_ref().filter(|_| flight.is_back).map(|parcel| &parcel.content)
    }

    /// Takes the first place off a queue. Returns whether its flight has no other claims.
    #[inline]
    pub fn claim(&mut self, queue: &mut Queue) -> bool {
        let flight = &mut self.flights[queue.first.flight as usize];
        let link = flight.links[queue.first.index as usize];
        (queue.first, queue.len, queue.bytes) =
            (link.next, queue.len - 1, queue.bytes - link.bytes as usize);
        flight.unclaimed -= 1;
        self.entries -= 1;
        flight.unclaimed == 0
    }

    /// Frees a flight that is back and fully claimed.
    pub fn recycle_if_done(&mut self, number: u32) {
        const LINKS_KEPT_MAX: usize = 4096;
        let flight = &mut self.flights[number as usize];
        let is_done = flight.is_back && flight.unclaimed == 0;
        let Some(mut parcel) = flight.parcel.take_if(|_| is_done) else { return };
        flight.is_back = false;
        self.landed_bytes -= parcel.content.capacity_bytes();
        flight.links.clear();
        flight.links.shrink_to(LINKS_KEPT_MAX / (number as usize + 1) + 16);
        parcel.content.clear();
        let bytes = size_of::<Batch>() + parcel.content.capacity_bytes();
        self.spare_parcels.give(parcel, bytes);
        self.vacant.push(number);
    }
}

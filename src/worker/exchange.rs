//! Posting this core's batches, and lining up those that arrive. [`super::order`] has the reasons.

use std::sync::Arc;

use super::Worker;
use super::flights::{Lane, Parcel, Place};
use super::order::Ticket;

impl Worker {
    /// A batch that is alone and for this shard needs no stamp, and is returned instead.
    pub(super) fn post_batches(&mut self, pause: &mut impl FnMut()) -> Option<Parcel> {
        let is_local = match self.flights.destinations() {
            [] => return None,
            [lane] => lane.shard() == self.core,
            _ => false,
        };
        let ticket = (!is_local).then(|| self.open_ticket());
        while let Some((shard, mut parcel)) = self.flights.depart() {
            let batch = &mut parcel.content;
            (batch.origin, batch.clock, batch.ticket) =
                (self.core, self.store.clock(), ticket.clone());
            batch.started_at = self.uptime;
            if self.observer.is_watched() || self.spaces.is_watched(batch.space) {
                let ids = (0..).map_while(|index| {
                    self.flights.connection_at(Place { flight: batch.flight, index })
                });
                batch.senders.extend(ids.map(|id| self.connections[id.index()].origin.fd));
            }
            if is_local {
                return Some(parcel);
            } else if shard == self.core {
                self.arrivals.push((0, parcel));
            } else {
                self.shared.mailboxes[shard].push(parcel);
                self.to_wake.push(shard);
                pause();
            }
        }
        let ticket = ticket?;
        self.shared.sequence.stamp(&ticket);
        self.tickets.push_back(ticket);
        None
    }

    fn open_ticket(&mut self) -> Arc<Ticket> {
        let is_unused = self.tickets.front().is_some_and(|ticket| Arc::strong_count(ticket) == 1);
        let ticket = is_unused.then(|| self.tickets.pop_front()).flatten().unwrap_or_default();
        ticket.reopen();
        ticket
    }

    /// `unstamped` runs after everything that any client could have seen the effect of.
    pub(super) fn collect_mail(&mut self, unstamped: Option<Parcel>, pause: &mut impl FnMut()) {
        let horizon = self.shared.sequence.horizon();
        pause();
        let first_new = self.arrivals.len();
        self.shared.mailboxes[self.core].drain(|parcel| self.arrivals.push((0, parcel)));
        pause();
        for index in (first_new..self.arrivals.len()).rev() {
            let batch = &mut self.arrivals[index].1.content;
            if batch.origin == self.core {
                let (_, parcel) = self.arrivals.swap_remove(index);
                self.gather(parcel);
            } else {
                // At once, since a starved batch ahead of this one may need the memory.
                let (lane, mut pins) =
                    (Lane::new(batch.space, self.core), std::mem::take(&mut batch.pins));
                pins.drain(..).for_each(|pin| self.end_loan(lane, pin));
                self.arrivals[index].1.content.pins = pins;
            }
        }
        for index in 0..self.arrivals.len() {
            self.arrivals[index].0 = self.stamp_of(&self.arrivals[index].1).unwrap_or(u64::MAX);
        }
        self.arrivals.sort_unstable_by_key(|(stamp, parcel)| (*stamp, parcel.content.space));
        let due = self.arrivals.partition_point(|&(stamp, _)| stamp <= horizon);
        self.ready.extend(self.arrivals.drain(..due).map(|(_, parcel)| parcel));
        self.ready.extend(unstamped);
    }

    pub(super) fn stamp_of(&self, parcel: &Parcel) -> Option<u64> {
        self.shared.sequence.stamp_of(parcel.content.ticket.as_ref()?)
    }

    pub(super) fn send_back(&mut self, parcel: Parcel) {
        let origin = parcel.content.origin;
        if origin == self.core {
            self.gather(parcel);
        } else {
            self.shared.mailboxes[origin].push(parcel);
            self.to_wake.push(origin);
        }
    }
}

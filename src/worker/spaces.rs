//! A core's shard of each tenant.
//!
//! To work on one, the core swaps it with its own store and observer. So the request path is the
//! same for all, and a server without tenants pays nothing for them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use super::observer::Observer;
use super::tenants::SpaceId;
use super::{ConnectionId, Worker};
use crate::stats::Tally;
use crate::store::Store;

pub struct Space {
    pub store: Box<Store>,
    pub observer: Box<Observer>,
    epoch: u32,
    is_stirred: bool,
}

#[derive(Default)]
pub struct Spaces {
    /// By tenant, from 1.
    pub list: Vec<Space>,
    /// Those that may need upkeep.
    pub stirred: Vec<SpaceId>,
    version: u32,
}

impl Spaces {
    #[inline]
    pub fn is_watched(&self, space: SpaceId) -> bool {
        space != 0 && self.list[usize::from(space) - 1].observer.is_watched()
    }
}

impl Worker {
    /// Catches up with a reload.
    pub(super) fn follow_tenants(&mut self) {
        let version = self.shared.tenants.version.load(Acquire);
        if std::mem::replace(&mut self.spaces.version, version) == version {
            return;
        }
        let shared = self.shared.clone();
        for (tenant, id) in shared.tenants.all().zip(1..) {
            let epoch = tenant.epoch.load(Acquire);
            if self.spaces.list.len() < usize::from(id) {
                let store = Store::new(self.core, tenant.pool.clone(), self.store.clock()).into();
                let observer = Observer::new(&shared.facts, Some(tenant.pool.limit_bytes())).into();
                self.spaces.list.push(Space { store, observer, epoch, is_stirred: false });
            }
            let space = &mut self.spaces.list[usize::from(id) - 1];
            if std::mem::replace(&mut space.epoch, epoch) != epoch {
                space.store.flush(None);
                space.store.reset_stats();
                space.observer.reset();
            }
            if tenant.is_removed() {
                self.close_connections_of(id);
            }
            self.stir(id);
        }
    }

    fn close_connections_of(&mut self, space: SpaceId) {
        for index in 0..self.connections.len() {
            let connection = &self.connections[index];
            if connection.space == space && !connection.is_cut_off {
                self.cut_off(ConnectionId(index as u32));
            }
        }
    }

    /// The same call swaps back.
    #[inline]
    pub(super) fn swap_space(&mut self, space: SpaceId) {
        if let Some(index) = usize::from(space).checked_sub(1) {
            let other = &mut self.spaces.list[index];
            other.store.set_clock(self.store.clock());
            std::mem::swap(&mut self.store, &mut other.store);
            std::mem::swap(&mut self.observer, &mut other.observer);
        }
    }

    #[inline]
    pub(super) fn stir(&mut self, space: SpaceId) {
        if let Some(index) = usize::from(space).checked_sub(1)
            && !std::mem::replace(&mut self.spaces.list[index].is_stirred, true)
        {
            self.spaces.stirred.push(space);
        }
    }

    pub(super) fn stir_all(&mut self) {
        (1..=self.spaces.list.len() as SpaceId).for_each(|space| self.stir(space));
    }

    /// Tenants take turns, so that a tick stays short however many have work.
    pub(super) fn keep_up_tenants(&mut self) {
        const BUSY_ROUNDS_MAX: usize = 2;
        let (mut done, mut busy_rounds) = (0, 0);
        let count = self.spaces.stirred.len();
        while done < count && busy_rounds < BUSY_ROUNDS_MAX {
            let space = self.spaces.stirred[done];
            done += 1;
            self.spaces.list[usize::from(space) - 1].is_stirred = false;
            self.swap_space(space);
            let is_unfinished = self.keep_up(space);
            self.swap_space(space);
            if is_unfinished {
                busy_rounds += 1;
                self.stir(space);
            }
        }
        self.spaces.stirred.drain(..done);
    }

    /// One round for the space that is swapped in. Returns whether another should follow soon.
    #[inline]
    pub(super) fn keep_up(&mut self, space: SpaceId) -> bool {
        let is_starved = self.starved_since.is_some()
            && self.ready.front().is_some_and(|it| it.content.space == space);
        let upkeep = self.store.upkeep(is_starved);
        upkeep.wake.into_iter().flatten().for_each(|core| self.call_on(core, space));
        if self.observer.is_watched() {
            self.observer.report_evictions(&mut self.store);
        }
        upkeep.unfinished
    }

    /// Has another core look after a space.
    pub(super) fn call_on(&mut self, core: usize, space: SpaceId) {
        if space != 0 && core != self.core {
            self.shared.calls[core].store(true, SeqCst);
        }
        self.to_wake.push(core);
    }

    /// Outside a swap.
    #[inline]
    pub(super) fn store_of(&mut self, space: SpaceId) -> &mut Store {
        match usize::from(space).checked_sub(1) {
            None => &mut self.store,
            Some(index) => &mut self.spaces.list[index].store,
        }
    }

    #[inline]
    pub(super) fn tally_of(&mut self, id: ConnectionId) -> &mut Tally {
        &mut self.store_of(self.connections[id.index()].space).tally
    }

    /// `None` locks the connection. It keeps the space of its first login for good, so that its
    /// commands stay in one order. Returns whether it is logged in.
    pub(super) fn set_space(&mut self, id: ConnectionId, space: Option<SpaceId>) -> bool {
        self.follow_tenants();
        let (tenants, connection) = (&self.shared.tenants, &mut self.connections[id.index()]);
        let space = space.filter(|&it| tenants.get(it).is_none_or(|it| !it.is_removed()));
        if let Some(space) = space
            && !std::mem::replace(&mut connection.has_logged_in, true)
        {
            connection.space = space;
            tenants.get(space).map(|it| it.connections.fetch_add(1, Relaxed));
        }
        let is_logged_in = space == Some(connection.space);
        connection.decoder.set_logged_in(is_logged_in);
        is_logged_in
    }

    /// The client has shown a valid certificate with these names, in lower case.
    pub fn identify(&mut self, id: ConnectionId, names: &[String]) {
        if let Some(space) = self.shared.tenants.identify(names) {
            self.set_space(id, Some(space));
        }
    }

    pub(super) fn is_admin(&self, space: SpaceId) -> bool {
        self.shared.tenants.get(space).is_none_or(|tenant| tenant.is_admin.load(Relaxed))
    }
}

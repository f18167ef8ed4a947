//! Connections coming, going, and moving to the core that owns their keys.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::Connection;
use super::{ConnectionId, Origin, Worker};
use crate::config::Address;
use crate::protocol::{Decoder, Logins};
use crate::stats::Counter;

/// Idle connections count towards a share, so what a core takes beyond it has a fixed limit too.
const EXTRA_RESIDENTS_MAX: usize = 8;

/// A connection between two cores, with the input that it has not yet run.
pub struct Migrant(Connection);

impl Worker {
    /// `None` if the server is at its connection limit. A datagram is a connection of its own,
    /// which that limit leaves out.
    pub fn open(&mut self, origin: Origin) -> Option<ConnectionId> {
        let config = &self.shared.facts.config;
        let count = |open: usize| (open < config.connections_max).then_some(open + 1);
        let is_datagram = self.is_datagram(&origin);
        if !is_datagram {
            if self.shared.connections.fetch_update(Relaxed, Relaxed, count).is_err() {
                self.store.tally.bump(Counter::RejectedConnections);
                return None;
            }
            self.store.tally.bump(Counter::TotalConnections);
        }
        let listener = &config.listeners[origin.listener];
        let logins = Logins {
            text: config.passwords.text.is_some() || config.tenants.is_some(),
            sasl: config.passwords.sasl.is_some() || config.tenants.is_some(),
        };
        let id = self.seat(Connection {
            origin,
            is_open: true,
            decoder: Decoder::new(listener.protocols, logins),
            requests_max: config.requests_per_turn,
            may_move: !is_datagram && listener.core.is_none(),
            ..Connection::default()
        });
        // The store's clock is as old as the last tick.
        self.opened.push(id);
        Some(id)
    }

    fn seat(&mut self, connection: Connection) -> ConnectionId {
        let id = self.vacant_ids.pop().unwrap_or_else(|| {
            self.connections.push(Connection::default());
            ConnectionId(self.connections.len() as u32 - 1)
        });
        self.replace(id, connection);
        self.settle(id);
        id
    }

    /// The core's queues may still name the place, and its flags say so.
    fn replace(&mut self, id: ConnectionId, connection: Connection) -> Connection {
        let place = &mut self.connections[id.index()];
        let Connection { is_changed, is_runnable, .. } = *place;
        std::mem::replace(place, Connection { is_changed, is_runnable, ..connection })
    }

    fn unseat(&mut self, id: ConnectionId) -> Connection {
        if self.connections[id.index()].room_bytes > 0 || self.connections[id.index()].awaits_room {
            self.give_up_room(id);
        }
        self.vacant_ids.push(id);
        let connection = self.replace(id, Connection::default());
        self.holdings.change(connection.counted_bytes, 0);
        Connection { counted_bytes: 0, ..connection }
    }

    pub(super) fn is_datagram(&self, origin: &Origin) -> bool {
        matches!(self.shared.facts.config.listeners[origin.listener].address, Address::Udp(_))
    }

    /// Frees a finished connection.
    pub fn close(&mut self, id: ConnectionId) {
        let connection = self.unseat(id);
        debug_assert!(connection.is_finished());
        self.shared.tenants.get(connection.space).map(|it| it.connections.fetch_sub(1, Relaxed));
        if self.observer.is_watched() {
            let timeout_secs = self.shared.facts.config.idle_timeout_secs.unwrap_or(u32::MAX);
            let idle_secs = self.store.clock().secs.saturating_sub(connection.active_at);
            let reason = match connection {
                _ if idle_secs > timeout_secs => "idle_timeout",
                Connection { discards_output: true, .. } | Connection { has_failed: true, .. } => {
                    "error"
                }
                _ => "normal",
            };
            self.observer.saw_connection(&connection.origin, Some(reason), self.store.clock());
        }
        if !self.is_datagram(&connection.origin) {
            self.shared.connections.fetch_sub(1, Relaxed);
        }
    }

    /// A core takes little more than its share, or one busy shard would get all the network's work.
    #[cold]
    pub(super) fn consider_move(&mut self, id: ConnectionId, core: usize) {
        let share = self.shared.connections.load(Relaxed).div_ceil(self.shared.mailboxes.len());
        let residents_max = share + share.div_ceil(4).min(EXTRA_RESIDENTS_MAX);
        let reserve = |residents| (residents < residents_max).then_some(residents + 1);
        let connection = &mut self.connections[id.index()];
        if connection.may_move
            && connection.moving_to.is_none()
            && core != self.core
            && self.shared.residents[core].fetch_update(Relaxed, Relaxed, reserve).is_ok()
        {
            connection.moving_to = Some(core as u16);
        }
    }

    /// Where a connection is bound, once all that it started here is done and sent.
    #[inline]
    pub fn destination(&self, id: ConnectionId) -> Option<usize> {
        let connection = &self.connections[id.index()];
        connection.moving_to.filter(|_| connection.is_drained()).map(usize::from)
    }

    /// The driver must have stopped reading.
    pub fn depart(&mut self, id: ConnectionId) -> Migrant {
        let connection = self.unseat(id);
        self.store.tally.bump(Counter::ConnectionsMoved);
        Migrant(Connection {
            moving_to: None,
            affinity: connection.affinity.after_move(),
            ..connection
        })
    }

    pub fn adopt(&mut self, Migrant(connection): Migrant) -> ConnectionId {
        self.follow_tenants();
        let is_removed =
            self.shared.tenants.get(connection.space).is_some_and(|it| it.is_removed());
        let id = self.seat(connection);
        if is_removed {
            self.cut_off(id);
        }
        id
    }

    /// Runs once a second while `idle_timeout` is set.
    pub(super) fn close_idle(&mut self, timeout_secs: u32) {
        let now = self.store.clock().secs;
        for index in 0..self.connections.len() {
            let connection = &mut self.connections[index];
            let is_at_rest = connection.is_open
                && connection.wants_input(false)
                && !connection.has_command()
                && connection.is_drained();
            if is_at_rest && now.saturating_sub(connection.active_at) > timeout_secs {
                connection.ignores_input = true;
                self.store.tally.bump(Counter::IdleKicks);
                self.note_change(ConnectionId(index as u32));
            }
        }
    }
}

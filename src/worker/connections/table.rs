//! A core's connections by their numbers, and those that need attention.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use super::connection::Connection;

/// Names a connection on its core. It is reused only after the last reply has come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u32);

impl ConnectionId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Default)]
pub struct Connections {
    places: Vec<Connection>,
    vacant: Vec<ConnectionId>,
    /// Those that the driver must look at.
    changed: VecDeque<ConnectionId>,
    /// Those with commands in their backlog that may go on.
    runnable: VecDeque<ConnectionId>,
    /// Runnable ones that wait for other connections' replies to come back.
    parked: Vec<ConnectionId>,
}

impl Connections {
    pub fn insert(&mut self, connection: Connection) -> ConnectionId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(Connection::default());
            ConnectionId(self.places.len() as u32 - 1)
        });
        self.replace(id, connection);
        id
    }

    pub fn remove(&mut self, id: ConnectionId) -> Connection {
        self.vacant.push(id);
        self.replace(id, Connection::default())
    }

    /// The queues may still name the place, and its flags say so.
    fn replace(&mut self, id: ConnectionId, connection: Connection) -> Connection {
        let Connection { is_changed, is_runnable, .. } = self[id];
        std::mem::replace(&mut self[id], Connection { is_changed, is_runnable, ..connection })
    }

    pub fn is_empty(&self) -> bool {
        self.places.len() == self.vacant.len()
    }

    pub fn places(&self) -> usize {
        self.places.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        (0..).map(ConnectionId).zip(&self.places).filter(|(_, connection)| connection.is_open)
    }

    pub fn select(&self, is_chosen: impl Fn(&Connection) -> bool) -> Vec<ConnectionId> {
        self.iter().filter(|(_, connection)| is_chosen(connection)).map(|(id, _)| id).collect()
    }

    #[inline]
    pub fn note_change(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self[id].is_changed, true) {
            self.changed.push_back(id);
        }
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    #[inline]
    pub fn next_changed(&mut self) -> Option<ConnectionId> {
        loop {
            let id = self.changed.pop_front()?;
            self[id].is_changed = false;
            if self[id].is_open {
                return Some(id);
            }
        }
    }

    #[inline]
    pub fn note_runnable(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self[id].is_runnable, true) {
            self.runnable.push_back(id);
        }
    }

    #[inline]
    pub fn runnable(&self) -> usize {
        self.runnable.len()
    }

    /// `None` if the next one is parked instead.
    pub fn next_runnable(&mut self, may_run: impl Fn(&Connection) -> bool) -> Option<ConnectionId> {
        let id = self.runnable.pop_front()?;
        if !may_run(&self[id]) {
            self.parked.push(id);
            return None;
        }
        self[id].is_runnable = false;
        Some(id)
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    /// They keep their place ahead of the others.
    #[inline]
    pub fn unpark(&mut self) {
        while let Some(id) = self.parked.pop() {
            self.runnable.push_front(id);
        }
    }
}

impl Index<ConnectionId> for Connections {
    type Output = Connection;

    #[inline(always)]
    fn index(&self, id: ConnectionId) -> &Connection {
        &self.places[id.index()]
    }
}

impl IndexMut<ConnectionId> for Connections {
    #[inline(always)]
    fn index_mut(&mut self, id: ConnectionId) -> &mut Connection {
        &mut self.places[id.index()]
    }
}

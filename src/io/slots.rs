//! A value for some of a core's connections.

use crate::worker::ConnectionId;

pub struct Slots<T>(Vec<Option<T>>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Slots<T> {
    pub fn insert(&mut self, id: ConnectionId, value: T) {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || None);
        }
        self.0[id.index()] = Some(value);
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&T> {
        self.0.get(id.index())?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut T> {
        self.0.get_mut(id.index())?.as_mut()
    }

    /// No connection from this index on has a value.
    pub fn end(&self) -> usize {
        self.0.len()
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<T> {
        self.0.get_mut(id.index())?.take()
    }
}

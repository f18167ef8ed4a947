//! Emptied buffers, kept so that the steady state allocates nothing and an idle connection
//! holds nothing.

/// A stack that drops what would take it over its budget.
pub struct Spares<T> {
    items: Vec<(T, usize)>,
    bytes_left: usize,
}

impl<T: Default> Spares<T> {
    pub fn new(budget_bytes: usize) -> Self {
        Self { items: Vec::new(), bytes_left: budget_bytes }
    }

    #[inline]
    pub fn take(&mut self) -> T {
        let (item, bytes) = self.items.pop().unwrap_or_default();
        self.bytes_left += bytes;
        item
    }

    #[inline]
    pub fn give(&mut self, item: T, capacity_bytes: usize) {
        if (1..=self.bytes_left).contains(&capacity_bytes) {
            self.bytes_left -= capacity_bytes;
            self.items.push((item, capacity_bytes));
        } else if capacity_bytes > 0 {
            self.drop_oversized(capacity_bytes);
        }
    }

    /// A few that grew in a burst must not take the place of many that are needed now.
    #[cold]
    fn drop_oversized(&mut self, usual_bytes: usize) {
        if let Some(at) = self.items.iter().position(|&(_, bytes)| bytes > 4 * usual_bytes) {
            self.bytes_left += self.items.swap_remove(at).1;
        }
    }
}

//! A large value on its way from the socket into the place that its shard has reserved.

use crate::exchange::Lane;
use crate::protocol::Unfinished;
use crate::store::Reservation;

pub struct Upload {
    pub lane: Lane,
    /// The command up to its value, and then the front of the value.
    pub head: Vec<u8>,
    /// Of the head, once it has that front.
    head_bytes: usize,
    /// Without one, the write was refused and its value is dropped.
    pub reservation: Option<Reservation>,
    pub value_bytes: usize,
    missing_value_bytes: usize,
    missing_end: &'static [u8],
    pub has_bad_end: bool,
}

impl Upload {
    /// `input` starts with the write.
    pub fn new(write: &Unfinished, input: &[u8], lane: Lane, place: Option<Reservation>) -> Self {
        Self {
            lane,
            head: input[..write.value_at].into(),
            head_bytes: write.value_at + place.as_ref().map_or(0, |it| it.front_bytes),
            reservation: place,
            value_bytes: write.value_bytes,
            missing_value_bytes: write.value_bytes,
            missing_end: write.end,
            has_bad_end: false,
        }
    }

    pub fn missing_bytes(&self) -> usize {
        self.missing_value_bytes + self.missing_end.len()
    }

    /// Returns how much of `input` belongs to the write.
    pub fn fill(&mut self, input: &[u8]) -> usize {
        let (value, rest) = input.split_at(input.len().min(self.missing_value_bytes));
        self.missing_value_bytes -= value.len();
        let (front, mut back) = value.split_at(value.len().min(self.head_bytes - self.head.len()));
        self.head.extend_from_slice(front);
        self.reservation.iter_mut().for_each(|place| place.fill_from(&mut back));
        let (end, missing) = self.missing_end.split_at(rest.len().min(self.missing_end.len()));
        self.has_bad_end |= !rest.starts_with(end);
        self.missing_end = missing;
        value.len() + end.len()
    }
}

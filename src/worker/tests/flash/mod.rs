//! The flash tier on a disk in memory, and on virtual time.

mod lab;
mod reads;
mod space;

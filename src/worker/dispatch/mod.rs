//! A core's batches, from their first entry until their last reply is handed over.

mod courier;
mod flights;

pub use courier::Courier;
pub use flights::Flights;

//! What is known of a node, whichever thread has learnt it.
//!
//! While the node is well nothing here is written, so threads that each have their own connections
//! share no cache line that changes.

mod arrears;
mod era;
mod ramp;
mod record;

pub use arrears::{Flush, Missed};
pub use era::{Era, Pass};
pub use ramp::{Pace, Ramp, Side, Stage};
pub use record::{Roster, Standing};

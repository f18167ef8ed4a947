//! What a core knows of its clients.

mod affinity;
mod backlog;
mod connection;
mod late;
mod queue;
mod table;
mod upload;

pub use backlog::Backlog;
pub use connection::{Arrival, Connection, Hold, Origin, SMALL_BYTES};
pub use late::{Late, State};
pub use queue::{Place, Queue};
pub use table::{ConnectionId, Connections};
pub use upload::Upload;

//! Commands that are about the whole server, and logins.

mod admin;
mod changes;
mod client;
mod desk;
mod permits;
mod session;
mod waiting;

pub use admin::{administer, await_token};
pub use changes::subscribe;
pub use client::Client;
pub use desk::Desk;
pub use waiting::Waiters;

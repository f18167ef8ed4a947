//! `corecache-proxy`: the wire protocols in front of the client library, which does all the routing.
//!
//! ```text
//! listener → session: decode → batch → order: word ─→ client ─→ node
//!            session ← answer: reword ←── reply ←──── client ←──┘
//! ```
//!
//! The main thread has the `control`: it accepts, deals each connection to a `worker`, and reloads the
//! `config`. A worker is a thread with a tokio runtime, and its own fork of each pool's client. A
//! `session` decodes what has arrived into a `batch`, runs that, and answers it before it reads on.

mod admin;
mod answer;
mod batch;
mod carrier;
mod config;
mod control;
mod dump;
mod inlet;
mod listener;
mod metrics;
mod order;
mod outlet;
mod program;
mod report;
mod session;
mod stream;
mod worker;

pub use program::main;

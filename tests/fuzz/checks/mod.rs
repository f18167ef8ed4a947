//! What each fuzz target asserts of any input. `targets/` runs these under libFuzzer, and
//! `main.rs` on a few seeded inputs as part of `cargo test`.

mod config;
mod conversation;
mod decoding;
mod flash_record;
mod input;
mod memory_file;
mod region_message;
mod udp;

pub use config::{config_file, flags, password_file};
pub use flash_record::flash_record;
pub use memory_file::memory_file;
pub use region_message::region_message;
pub use udp::udp;

use corecache::internal::config::Protocols;

pub fn text(data: &[u8]) {
    stream(data, Protocols::Text);
}

/// Meta commands share the text decoder, so it is the seeds that set this target apart.
pub fn meta(data: &[u8]) {
    stream(data, Protocols::Both);
}

pub fn binary(data: &[u8]) {
    stream(data, Protocols::Binary);
}

fn stream(data: &[u8], protocols: Protocols) {
    let input = input::expand(data);
    let repeatability = decoding::check(&input, protocols);
    conversation::check(&input, protocols, repeatability);
}

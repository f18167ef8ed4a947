//! One connection to one server, and the commands and replies that cross it.

mod address;
mod budget;
mod certificate;
mod command;
mod connection;
mod der;
mod failure;
mod names;
mod parser;
mod reply;
mod tls;
mod token;
mod verifier;

pub use address::{Address, DEFAULT_PORT};
pub use budget::{Budget, Room};
#[cfg(feature = "server")]
pub use command::WireKey;
pub use command::{Command, Condition, Expiry, Verb, tag_flag, unix_now};
pub use connection::{Connection, Endpoint, Login, stat};
pub use failure::{closed, in_time, io_failure, timed_out};
pub use names::Names;
pub use parser::Parser;
pub use reply::{Reply, Status, is_error_line, number, unexpected};
pub use tls::Tls;
pub use token::{Source, Token};
#[cfg(feature = "server")]
pub use {
    super::limits::{
        BINARY_KEY_BYTES_MAX, ITEM_BYTES_SURE, KEY_BYTES_MAX, VALUE_BYTES_MAX, is_word,
        needs_base64,
    },
    certificate::{Restated, expiry_of},
    connection::WANTS_LOGIN,
    tls::PLAIN_PORT,
    verifier::{Authorities, Verifier, identity, provider},
};

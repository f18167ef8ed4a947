//! Every decoder reports what it has read as an event.

use super::admin::{Admin, Voice};
use super::request::Request;

/// What a decoder found at the front of its input.
#[derive(Debug, PartialEq)]
pub enum Event<'a> {
    /// One key of a `get` or `gets`. It is by far the commonest request, so it has a short form.
    Get {
        key: &'a [u8],
        with_cas: bool,
        last: bool,
    },
    Request(Request<'a>),
    Admin(Admin, Voice),
    /// With its arguments, which are not checked yet.
    Subscribe(&'a [u8]),
    /// The same.
    Await(&'a [u8]),
    Login {
        user: &'a [u8],
        password: &'a [u8],
        voice: Voice,
    },
    /// An answer that needs no store, such as an error.
    Reply(&'a [u8]),
    /// Bytes were consumed and there is nothing to answer.
    Skipped,
    /// Nothing can be decoded until the input is this long.
    Incomplete {
        bytes_needed: usize,
    },
    /// Send this, after all earlier replies, and close.
    Quit(&'a [u8]),
    /// The same, because the input cannot be followed any further.
    Close(&'a [u8]),
}

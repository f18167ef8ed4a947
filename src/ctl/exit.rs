//! A command that fails says so with an exit code and a line on standard error.

use std::io::{self, Write};

use super::error::Error;

pub const NOT_FOUND: u8 = 1;
pub const FAILED: u8 = 2;

pub fn complain(error: &Error) {
    let _ = writeln!(io::stderr(), "corecache-ctl: {error}");
}

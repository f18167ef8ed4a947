//! One line on the terminal that rewrites itself, and is gone when the work is done.

use std::io::{self, IsTerminal, Write};

const ERASE_LINE: &str = "\r\x1b[K";

pub struct Progress {
    on_terminal: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self { on_terminal: io::stderr().is_terminal() }
    }

    pub fn show(&self, line: &str) {
        if self.on_terminal {
            // A lost progress line is no reason to stop a run.
            let _ = write!(io::stderr(), "{ERASE_LINE}{line}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.show("");
    }
}

//! The progress bar, on standard error if that is a terminal.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::ctl::output::{amount, span};

const BAR_WIDTH: u64 = 24;
const REDRAW_EVERY: Duration = Duration::from_millis(100);

pub struct Progress {
    is_shown: bool,
    is_copying: bool,
    drawn_at: Option<Instant>,
}

impl Progress {
    pub fn new() -> Self {
        Self { is_shown: io::stderr().is_terminal(), is_copying: false, drawn_at: None }
    }

    pub fn listing(&mut self, keys: u64) {
        if self.is_due() {
            self.draw(&format!("listing keys: {keys}"));
        }
    }

    pub fn copying(&mut self, done: u64, total: u64, elapsed: Duration) {
        let is_first = !std::mem::replace(&mut self.is_copying, true);
        if self.is_due() || self.is_shown && (is_first || done == total) {
            let bar = "#".repeat((done * BAR_WIDTH / total) as usize);
            let rate = done as f64 / elapsed.as_secs_f64();
            let left = span((total - done) as f64 / rate);
            let (width, percent, rate) = (BAR_WIDTH as usize, done * 100 / total, amount(rate));
            self.draw(&format!(
                "[{bar:-<width$}] {percent}% {done}/{total}, {rate}/s, {left} left"
            ));
        }
    }

    fn is_due(&self) -> bool {
        self.is_shown && self.drawn_at.is_none_or(|at| at.elapsed() >= REDRAW_EVERY)
    }

    fn draw(&mut self, line: &str) {
        let _ = io::stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
        self.drawn_at = Some(Instant::now());
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn_at.is_some() {
            let _ = writeln!(io::stderr());
        }
    }
}

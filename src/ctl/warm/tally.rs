//! The tally counts what became of each listed item.

use serde::Serialize;

use crate::ctl::output;

#[derive(Default, Serialize)]
pub struct Tally {
    pub listed: u64,
    pub copied: u64,
    pub copied_bytes: u64,
    pub already_there: u64,
    /// Expired, deleted or invalidated at the source.
    pub gone: u64,
    /// The target would not store it, or no text command can name its key.
    pub refused: u64,
    pub target_full: bool,
    pub secs: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Tally {
    pub fn handled(&self) -> u64 {
        self.copied + self.already_there + self.gone + self.refused
    }

    pub fn text(&self) -> String {
        let Self { listed, copied, already_there, gone, refused, .. } = self;
        let (bytes, time) = (output::bytes(self.copied_bytes as f64), output::span(self.secs));
        let mut text = format!(
            "copied {copied} of {listed} items ({bytes}) in {time}: \
             {already_there} already there, {gone} gone, {refused} refused\n"
        );
        if self.target_full {
            text += "stopped because the target is full; --evict goes on\n";
        }
        text
    }
}

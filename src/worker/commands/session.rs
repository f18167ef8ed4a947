//! `await`, by which a session waits until its writes in other regions have arrived.

use super::client::Client;
use crate::protocol::region::{Position, parse_await};
use crate::worker::shared::RegionPost;

pub const NO_REGION: &str = "CLIENT_ERROR this server is in no region";

pub struct Await {
    missing: Vec<Position>,
    wait_millis: u32,
    /// The server's millisecond, from the first step on.
    ends_at: Option<u64>,
}

impl Await {
    /// An error is the line to answer.
    pub fn parse(client: &Client, arguments: &[u8]) -> Result<Self, &'static str> {
        client.shared.regions.as_ref().ok_or(NO_REGION)?;
        parse_await(arguments).map(|(missing, wait_millis)| Self {
            missing,
            wait_millis,
            ends_at: None,
        })
    }

    /// The line to answer, once there is one.
    pub fn advance(
        &mut self,
        post: &RegionPost,
        millis: u64,
        must_end: bool,
    ) -> Option<&'static str> {
        if self.ends_at.is_none()
            && let Err(line) = post.heed(&self.missing, millis)
        {
            return Some(line);
        }
        let ends_at = *self.ends_at.get_or_insert(millis + u64::from(self.wait_millis));
        self.missing.retain(|it| !post.has_reached(it));
        match self.missing.is_empty() {
            true => Some("OK"),
            false => (must_end || millis >= ends_at).then_some("BEHIND"),
        }
    }
}

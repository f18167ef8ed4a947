//! Where nodes have been. chitchat soon forgets the dead, and a long partition with no seed on the
//! far side would then never heal.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

const CONTACTS_MAX: usize = 1024;
const CONTACT_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// Each with when it was last live.
#[derive(Default)]
pub struct Contacts(BTreeMap<SocketAddr, Instant>);

impl Contacts {
    pub fn note(&mut self, live: &[SocketAddr], now: Instant) {
        self.0.extend(live.iter().map(|&address| (address, now)));
        self.0.retain(|_, &mut seen_at| now < seen_at + CONTACT_LIFE);
        if self.0.len() > CONTACTS_MAX {
            let recent = self.by_recency().into_iter().take(CONTACTS_MAX);
            self.0 = recent.map(|address| (address, self.0[&address])).collect();
        }
    }

    pub fn by_recency(&self) -> Vec<SocketAddr> {
        let mut addresses: Vec<_> = self.0.keys().copied().collect();
        addresses.sort_by_key(|address| std::cmp::Reverse(self.0[address]));
        addresses
    }

    /// Those that were not live at `now`.
    pub fn absent(&self, now: Instant) -> Vec<SocketAddr> {
        self.0.iter().filter(|it| *it.1 < now).map(|it| *it.0).collect()
    }
}

//! The server that is being filled.

use std::time::Instant;

use super::tally::Tally;
use crate::client::wire::{Address, Endpoint, Expiry};
use crate::ctl::error::Error;
use crate::ctl::reading::unix_now;
use crate::ctl::session::{Added, Item, Session};

const DEFAULT_ITEM_BYTES_MAX: u64 = 1 << 20;
/// A generous guess at a key and its header.
const ITEM_OVERHEAD_BYTES: u64 = 320;
const FULL_PERCENT: u64 = 90;

pub struct Target {
    address: Address,
    server: Session,
    opened: Instant,
    opened_unix_secs: u64,
    item_bytes_max: u64,
    evictions_before: Option<u64>,
    bytes_until_check: u64,
    /// The value sizes of the adds that await their replies.
    unsettled: Vec<u64>,
}

impl Target {
    pub fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let open = || {
            let mut server = Session::open(endpoint)?;
            let (general, settings) = (server.stats(&[])?, server.stats_if_offered("settings")?);
            let item_bytes_max = match settings.count("item_size_max") {
                Some(bytes) => bytes,
                None => server.item_bytes_taken(DEFAULT_ITEM_BYTES_MAX - ITEM_OVERHEAD_BYTES)?,
            };
            Ok(Self {
                address: endpoint.address.clone(),
                server,
                opened: Instant::now(),
                opened_unix_secs: general.count("time").unwrap_or_else(unix_now),
                item_bytes_max,
                evictions_before: general.count("evictions"),
                bytes_until_check: 0,
                unsettled: Vec::new(),
            })
        };
        open().map_err(|error: Error| error.at(&endpoint.address))
    }

    /// The hottest items went in first, so they are the first that a full target would evict.
    /// Asks the server again after each hundredth of its memory.
    pub fn is_full(&mut self) -> Result<bool, Error> {
        if self.bytes_until_check > 0 {
            return Ok(false);
        }
        let stats = self.server.stats(&[]).map_err(|error| error.at(&self.address))?;
        let hundredth =
            stats.count("limit_maxbytes").filter(|&it| it > 0).unwrap_or(u64::MAX) / 100;
        self.bytes_until_check = hundredth;
        Ok(stats.used_bytes() >= hundredth * FULL_PERCENT
            || stats.count("evictions") > self.evictions_before)
    }

    pub fn offer(&mut self, item: Option<Item>, tally: &mut Tally) -> Result<(), Error> {
        let Some(item) = item.filter(|item| !item.is_stale && item.ttl_secs != Some(0)) else {
            tally.gone += 1;
            return Ok(());
        };
        let now = self.opened_unix_secs.saturating_add(self.opened.elapsed().as_secs());
        let expiry = item.ttl_secs.map_or(Expiry::NEVER, |secs| Expiry::after(secs, || now));
        let sent = self.server.start_add(&item, expiry, self.item_bytes_max);
        match sent.map_err(|error| error.at(&self.address))? {
            true => self.unsettled.push(item.value.bytes.len() as u64),
            false => tally.refused += 1,
        }
        Ok(())
    }

    /// Reads the replies to all offers.
    pub fn settle(&mut self, tally: &mut Tally) -> Result<(), Error> {
        for bytes in self.unsettled.drain(..) {
            match self.server.finish_add().map_err(|error| error.at(&self.address))? {
                Added::Stored => {
                    tally.copied += 1;
                    tally.copied_bytes += bytes;
                    self.bytes_until_check =
                        self.bytes_until_check.saturating_sub(bytes + ITEM_OVERHEAD_BYTES);
                }
                Added::AlreadyThere => tally.already_there += 1,
                Added::Refused => tally.refused += 1,
            }
        }
        Ok(())
    }
}

//! Servers that hold the same items, nearly all on flash, and the load that reads them.

use std::time::Duration;

use super::lab::Lab;
use super::subject::{Items, Subject};
use crate::bench::error::Error;
use crate::bench::load::Plan;

/// Connections, with one request each.
pub const DEPTH: u32 = 32;
const TOP_UPS: u32 = 3;

pub struct Stock {
    pub subjects: Vec<Subject>,
    pub items: Items,
    /// Short, because memcached warms the page cache as it reads.
    pub run_time: Duration,
}

impl Stock {
    pub fn fill(lab: &mut Lab) -> Result<Self, Error> {
        let (count, run_ms) = if lab.settings.quick { (8000, 100) } else { (250_000, 1000) };
        let (items, pace) = (Items { count, value_bytes: 4000 }, lab.settings.fill_mb_per_s);
        let subjects = lab.prepare("filling", items, |subject| {
            subject.write(0..count, pace)?;
            // A miss is cheaper than a read, so a server that lost items would look faster.
            for _ in 0..TOP_UPS {
                if subject.stat("curr_items")? >= count.into() {
                    break;
                }
                let missing = subject.missing()?;
                subject.write(missing, pace)?;
            }
            // Otherwise the kernel would write this file back during the other server's run.
            subject.file.drop_from_cache()
        })?;
        Ok(Self { subjects, items, run_time: Duration::from_millis(run_ms) })
    }
}

/// Each round has other keys, since a server may have moved the last round's up to RAM.
pub fn random_reads(subject: &Subject, seed: u64) -> Plan {
    Plan { connections: DEPTH, seed, ..subject.plan.clone() }
}

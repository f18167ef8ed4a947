//! The file's last stream: when it was saved, and where each old shard's items are.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Moment;
use super::flash::SavedFlash;
use super::header::HEADER_BYTES;
use super::record::{Fields, TENANT_BYTES_MAX, put_delay, put_number, put_string};
use super::stream::Extent;
use crate::store::{RANKS, SERIAL_MAX, TOKEN_BASE_MAX};

/// For the fleet, and for the regions.
pub const PART_BYTES_MAX: usize = 64 << 20;
/// Well above what the most threads and segments need, and the two parts.
pub const DIRECTORY_BYTES_MAX: u64 = (32 << 20) + 2 * PART_BYTES_MAX as u64;
const BOOT_ID_BYTES_MAX: usize = 64;

#[derive(Debug, PartialEq)]
pub struct Directory {
    /// TTLs, idle times and the flush's delay count from here.
    pub saved_at: Moment,
    pub next_serial: u64,
    /// 0 in version 1, which lacks it.
    pub token_base: u64,
    pub flush_delay_secs: Option<u32>,
    /// From version 3 on.
    pub flash: Option<SavedFlash>,
    /// By shard. Never empty.
    pub sections: Vec<Section>,
    /// The tenants that have a delayed flush.
    pub tenant_flush_delays: BTreeMap<Vec<u8>, u32>,
    /// What the node knew of its fleet, or nothing.
    pub fleet: Vec<u8>,
    /// Where it stood with other regions, or nothing. From version 4 on.
    pub regions: Vec<u8>,
}

#[derive(Debug, PartialEq, Default)]
pub struct Section {
    pub items: u64,
    /// Of keys and values.
    pub item_bytes: u64,
    pub streams: [Extent; RANKS],
}

impl Directory {
    pub fn items(&self) -> u64 {
        self.sections.iter().fold(0, |sum, section| sum.saturating_add(section.items))
    }

    pub fn version(&self) -> u32 {
        if self.regions.is_empty() { 2 + u32::from(self.flash.is_some()) } else { 4 }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_number(&mut out, self.saved_at.unix.as_micros() as u64);
        put_number(&mut out, self.saved_at.since_boot.as_micros() as u64);
        put_string(&mut out, &self.saved_at.boot_id);
        put_number(&mut out, self.next_serial);
        put_number(&mut out, self.token_base);
        put_delay(&mut out, self.flush_delay_secs);
        if self.version() >= 4 {
            put_string(&mut out, &self.regions);
            put_number(&mut out, self.flash.is_some().into());
        }
        self.flash.iter().for_each(|flash| flash.encode(&mut out));
        put_number(&mut out, self.sections.len() as u64);
        for section in &self.sections {
            put_number(&mut out, section.items);
            put_number(&mut out, section.item_bytes);
            put_number(&mut out, section.streams[0].offset);
            section.streams.iter().for_each(|stream| put_number(&mut out, stream.bytes));
        }
        for (tenant, &secs) in &self.tenant_flush_delays {
            put_string(&mut out, tenant);
            put_delay(&mut out, Some(secs));
        }
        if !self.fleet.is_empty() {
            put_string(&mut out, b"");
            put_string(&mut out, &self.fleet);
        }
        out
    }

    /// The streams must fill the file between the header and `own_offset`.
    pub fn decode(bytes: &[u8], version: u32, block_bytes: usize, own_offset: u64) -> Option<Self> {
        let mut fields = Fields(bytes);
        let saved_at = Moment {
            unix: Duration::from_micros(fields.number()?),
            since_boot: Duration::from_micros(fields.number()?),
            boot_id: fields.string(BOOT_ID_BYTES_MAX)?.to_vec(),
        };
        let next_serial = fields.number().filter(|serial| (1..SERIAL_MAX).contains(serial))?;
        let token_base =
            if version == 1 { 0 } else { fields.number().filter(|&base| base < TOKEN_BASE_MAX)? };
        let flush_delay_secs = fields.delay()?;
        let (regions, has_flash) = match version {
            ..4 => (Vec::new(), version == 3),
            _ => (fields.string(PART_BYTES_MAX)?.to_vec(), fields.number::<u8>()? != 0),
        };
        let flash = if has_flash { Some(SavedFlash::decode(&mut fields)?) } else { None };
        let (mut sections, mut covered) = (Vec::new(), HEADER_BYTES as u64);
        for _ in 0..fields.number().filter(|&count: &usize| count > 0)? {
            let (items, item_bytes) = (fields.number()?, fields.number()?);
            let start: u64 = fields.number()?;
            let (mut streams, mut offset) = ([Extent::default(); RANKS], start);
            for stream in &mut streams {
                *stream = Extent { offset, bytes: fields.number()? };
                offset = Some(stream.end(block_bytes)).filter(|&end| end <= own_offset)?;
            }
            covered = covered.checked_add(offset - start)?;
            sections.push(Section { items, item_bytes, streams });
        }
        let (mut tenant_flush_delays, mut fleet) = (BTreeMap::new(), Vec::new());
        while !fields.0.is_empty() {
            match fields.string(TENANT_BYTES_MAX)? {
                [] => fleet = fields.string(PART_BYTES_MAX)?.to_vec(),
                tenant => _ = tenant_flush_delays.insert(tenant.to_vec(), fields.delay()??),
            }
        }
        (covered == own_offset).then_some(Self {
            tenant_flush_delays,
            fleet,
            regions,
            flash,
            saved_at,
            next_serial,
            token_base,
            flush_delay_secs,
            sections,
        })
    }
}

//! One message on a bus: where its sender stands, and records by tenant.
//!
//! Its times are spans on the sender's steady clock, so that no two wall clocks are ever compared.

use super::fields::{Fields, push_short};
use super::record::Records;
use super::version;

/// With the format's version.
const MAGIC: &[u8; 4] = b"CCR\x01";
pub const HEADER_BYTES: usize = MAGIC.len() + 1 + 5 * 8 + 3 * 8;
/// Whatever a bus allows.
pub const MESSAGE_BYTES_MAX: usize = 4 << 20;
/// Over a century.
const SPAN_MICROS_MAX: u64 = 1 << 52;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Header {
    /// The sender stops, and has sent everything.
    pub is_last: bool,
    /// Drawn for each run.
    pub origin: u64,
    /// The same for all runs of a node.
    pub node: u64,
    /// Counts the origin's messages from 1.
    pub sequence: u64,
    /// With this message, all changes up to this position have been sent.
    pub position: u64,
    /// No version so far is greater.
    pub clock: u64,
    /// From the bus's acknowledgement of the previous message to the making of this one.
    pub pause_micros: u64,
    /// At that making, changes of this age or more were in earlier messages.
    pub since_micros: u64,
    /// The same, with this message.
    pub until_micros: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Section<'a> {
    /// Empty outside the tenants.
    pub tenant: &'a [u8],
    /// No record was older when the message was made.
    pub age_secs: u32,
    pub records: Records<'a>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Message<'a> {
    pub header: Header,
    pub sections: Vec<Section<'a>>,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let numbers = [
            self.origin,
            self.node,
            self.sequence,
            self.position,
            self.clock,
            self.pause_micros,
            self.since_micros,
            self.until_micros,
        ];
        [MAGIC, &[self.is_last.into()][..], numbers.map(u64::to_le_bytes).as_flattened()].concat()
    }

    /// From the front of a message.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Self::read(&mut Fields(bytes))
    }

    fn read(fields: &mut Fields) -> Option<Self> {
        let span = |fields: &mut Fields| fields.u64().filter(|&it| it <= SPAN_MICROS_MAX);
        fields.bytes(MAGIC.len()).filter(|it| it == MAGIC)?;
        Some(Self {
            is_last: fields.u8().filter(|&it| it < 2)? == 1,
            origin: fields.u64()?,
            node: fields.u64()?,
            sequence: fields.u64().filter(|&it| it > 0)?,
            position: fields.u64()?,
            clock: fields.u64().filter(|&it| it <= version::MAX)?,
            pause_micros: span(fields)?,
            since_micros: span(fields)?,
            until_micros: span(fields)?,
        })
    }
}

impl Section<'_> {
    pub fn head_bytes(tenant: &[u8]) -> usize {
        1 + tenant.len() + 2 * 4
    }

    pub fn push(&self, out: &mut Vec<u8>) {
        push_short(out, self.tenant);
        out.extend(
            [self.age_secs, self.records.0.len() as u32].map(u32::to_le_bytes).as_flattened(),
        );
        out.extend_from_slice(self.records.0);
    }
}

impl<'a> Message<'a> {
    /// `None` unless all of it is sound.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (header, mut sections) = (Header::read(&mut fields)?, Vec::new());
        while !fields.0.is_empty() {
            let (tenant, age_secs, records) =
                (fields.short()?, fields.u32()?, Records(fields.long()?));
            let mut rest = records.clone();
            if rest.any(|record| record.version > header.clock) || !rest.0.is_empty() {
                return None;
            }
            sections.push(Section { tenant, age_secs, records });
        }
        Some(Self { header, sections })
    }
}

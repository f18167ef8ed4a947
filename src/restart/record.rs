//! An item in a stream. Numbers are LEB128, and a string is a number and that many bytes.
//!
//! ```text
//! marks | flags | TTL | idle time | serial | chosen CAS | value length | tenant | tags | key | value
//! ```
//!
//! A stub has five more numbers before the tenant, and only its parts in memory as the value.

use crate::flash::Place;
use crate::store::{Record, Stub};

const KEY_BYTES_MAX: usize = 250;
pub const TENANT_BYTES_MAX: usize = 255;
const TAGS_BYTES_MAX: usize = 4096;
const NUMBER_BYTES_MAX: usize = 10;
/// All that precedes the value.
pub const HEAD_BYTES_MAX: usize =
    15 * NUMBER_BYTES_MAX + TENANT_BYTES_MAX + TAGS_BYTES_MAX + KEY_BYTES_MAX;

const USES: u8 = 0b11;
const PROVEN: u8 = 1 << 2;
const FETCHED: u8 = 1 << 3;
const STALE: u8 = 1 << 4;
const LEASED: u8 = 1 << 5;
const BASE64_KEY: u8 = 1 << 6;
const STUB: u8 = 1 << 7;

#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// 0 is never. A time that is up is never written.
#[inline]
pub fn put_delay(out: &mut Vec<u8>, secs: Option<u32>) {
    debug_assert_ne!(secs, Some(0));
    put_number(out, secs.unwrap_or(0).into());
}

/// What is left to decode.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first()?;
            let bits = u64::from(byte & 0x7f);
            if bits << shift >> shift != bits {
                return None;
            }
            number |= bits << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    #[inline]
    pub fn string(&mut self, bytes_max: usize) -> Option<&'a [u8]> {
        let length = self.number().filter(|&length: &usize| length <= bytes_max)?;
        self.0.split_off(..length)
    }

    #[inline]
    pub fn delay(&mut self) -> Option<Option<u32>> {
        self.number().map(|secs| Some(secs).filter(|&secs| secs != 0))
    }
}

#[inline]
pub fn encode(record: &Record, out: &mut Vec<u8>) {
    debug_assert!(record.tenant.len() <= TENANT_BYTES_MAX && record.tags.len() <= TAGS_BYTES_MAX);
    let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    let marks = record.uses & USES
        | bit(record.is_proven, PROVEN)
        | bit(record.is_fetched, FETCHED)
        | bit(record.is_stale, STALE)
        | bit(record.is_leased, LEASED)
        | bit(record.has_base64_key, BASE64_KEY)
        | bit(record.stub.is_some(), STUB);
    put_number(out, marks.into());
    put_number(out, record.flags.into());
    put_delay(out, record.ttl_secs);
    put_number(out, record.idle_secs.into());
    put_number(out, record.serial);
    put_number(out, record.chosen_cas);
    put_number(out, record.value_bytes.into());
    if let Some(Stub { place, flash_bytes, front_bytes, reads }) = record.stub {
        let numbers = [flash_bytes, front_bytes, place.segment, place.offset, reads.into()];
        numbers.into_iter().for_each(|number| put_number(out, number.into()));
    }
    put_string(out, record.tenant);
    put_string(out, record.tags);
    put_string(out, record.key);
}

/// Returns the record, and where its value starts.
#[inline]
pub fn decode(bytes: &[u8]) -> Option<(Record<'_>, usize)> {
    let mut fields = Fields(bytes);
    let marks = fields.number::<u8>()?;
    let record = Record {
        uses: marks & USES,
        is_proven: marks & PROVEN != 0,
        is_fetched: marks & FETCHED != 0,
        is_stale: marks & STALE != 0,
        is_leased: marks & LEASED != 0,
        has_base64_key: marks & BASE64_KEY != 0,
        flags: fields.number()?,
        ttl_secs: fields.delay()?,
        idle_secs: fields.number()?,
        serial: fields.number()?,
        chosen_cas: fields.number()?,
        value_bytes: fields.number()?,
        stub: if marks & STUB == 0 { None } else { Some(decode_stub(&mut fields)?) },
        tenant: fields.string(TENANT_BYTES_MAX)?,
        tags: fields.string(TAGS_BYTES_MAX)?,
        key: fields.string(KEY_BYTES_MAX).filter(|key| !key.is_empty())?,
    };
    let is_sound = record.stub.is_none_or(|stub| stub.front_bytes <= record.value_bytes);
    is_sound.then_some((record, bytes.len() - fields.0.len()))
}

fn decode_stub(fields: &mut Fields) -> Option<Stub> {
    Some(Stub {
        flash_bytes: fields.number().filter(|&bytes| bytes > 0)?,
        front_bytes: fields.number()?,
        place: Place { segment: fields.number()?, offset: fields.number()? },
        reads: fields.number()?,
    })
}

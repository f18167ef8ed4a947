//! The layout of an item in its slot.
//!
//! ```text
//! header    8 bytes   key length 8 | marks 8 | last access 16 | deadline 23 | shape 8 | policy 1
//! links     1 or 8    belong to the eviction policy
//! key       1 to 250
//! serial    4 to 8    the shard's write counter: the CAS token, and the test for a flush
//! flags     0 to 4
//! wide      0 or 13   a CAS token that the client chose, a deadline beyond 30 days, the number of tags
//! tags      0 to 64   their hashes
//! chain     0 or 8    the first chunk, and the length of the whole value, or of its part on flash
//! stub      0 to 16   the record's segment and offset, and how often it was read. If parts of the
//!                     value are in memory: their length, and how much of that comes first
//! length    0 or 2    of the value in this slot, if over 2 bytes of the slot are left
//! value
//! ```
//!
//! Deadline and last access are kept modulo a few weeks and hours. The sweep visits every item
//! long before either could be misread.

use super::arena::{Slot, array};
use super::classes::CHAIN_FIELD_BYTES;
use crate::flash::Place;
use crate::protocol::TAG_HASH_BYTES;
use crate::protocol::time::{Deadline, RELATIVE_SECS_MAX};

pub const HEADER_BYTES: usize = 8;
pub const MARKS_AT: usize = 1;
const ACCESS_AT: usize = 2;
const SHAPE_AT: usize = 4;
const WIDE_BYTES: usize = 13;

/// The bits of the marks byte.
pub mod mark {
    /// A count from 0 to 3, kept by the eviction policy.
    pub const USES: u8 = 0b11;
    /// With `FETCHED`, the item was read more than once.
    pub const AGAIN: u8 = 1 << 2;
    pub const POLICY: u8 = USES | AGAIN;
    pub const FETCHED: u8 = 1 << 3;
    pub const STALE: u8 = 1 << 4;
    /// A client holds the lease.
    pub const WON: u8 = 1 << 5;
    pub const BASE64_KEY: u8 = 1 << 6;
    /// The value is on loan, so the item can be neither moved nor overwritten.
    pub const PINNED: u8 = 1 << 7;
}

const DEADLINE_MASK: u32 = (1 << 22) - 1;
const EXPIRES: u32 = 1 << 22;
const PADDING_SHIFT: u32 = 23;
const PADDING_IS_EXPLICIT: usize = 3;
const FLAGS_SHIFT: u32 = 25;
const FLAGS_BYTES: [usize; 4] = [0, 1, 2, 4];
const SERIAL_SHIFT: u32 = 27;
const SERIAL_BYTES: [usize; 4] = [4, 5, 6, 8];
const WIDE: u32 = 1 << 29;
const CHAINED: u32 = 1 << 30;

/// Above the length in the chain field. No value is long enough to need these bits.
const IS_STUB: u32 = 1 << 31;
const HAS_NEAR_PARTS: u32 = 1 << 30;
const PLACE_BYTES: usize = 8;
const NEAR_PARTS_BYTES: usize = 8;
/// The bits of a record's offset. Its reads are counted above them.
const OFFSET_BITS: u32 = 28;

/// For this long after its deadline, an item is still read as expired.
pub const EXPIRED_SECS_MAX: u32 = DEADLINE_MASK - RELATIVE_SECS_MAX;

const ACCESS_MASK: u32 = (1 << 15) - 1;
const ACCESS_IS_COARSE: u32 = 1 << 15;
const ACCESS_COARSE_SHIFT: u32 = 10;
/// Every item must be swept this often, or its last access is misread.
pub const SWEEP_INTERVAL_SECS: u32 = 1 << 13;

/// All that an item holds besides key and value.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Meta {
    pub marks: u8,
    pub flags: u32,
    pub deadline: Deadline,
    pub serial: u64,
    /// Replaces the token made from `serial`, unless 0.
    pub own_cas: u64,
    pub tag_count: u8,
}

/// What an item whose value is on flash knows of that.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Stub {
    pub place: Place,
    /// Never 0.
    pub flash_bytes: u32,
    /// Of the item's bytes in memory, so many come before those on flash.
    pub front_bytes: u32,
    /// Up to 15. A rescue halves it.
    pub reads: u8,
}

impl Stub {
    /// What it adds to an item without chunks that has `value_bytes` in memory.
    pub fn encoded_bytes(value_bytes: usize) -> usize {
        CHAIN_FIELD_BYTES + PLACE_BYTES + if value_bytes > 0 { NEAR_PARTS_BYTES } else { 0 }
    }
}

/// A decoded item.
#[derive(Debug, Clone, Copy)]
pub struct Item {
    pub slot: Slot,
    pub meta: Meta,
    pub key_bytes: u8,
    /// In memory.
    pub value_bytes: u32,
    /// The rest of the value, if the item is a stub.
    pub flash_bytes: u32,
    /// The part of the value in this slot.
    pub head_value_at: u32,
    pub head_value_bytes: u32,
    pub first_chunk: Slot,
    pub chain_field_at: u16,
    shape: u32,
}

impl Meta {
    #[inline(always)]
    fn shape(&self, now: u32) -> u32 {
        let flags_width = u32::from(self.flags != 0)
            + u32::from(self.flags > 0xff)
            + u32::from(self.flags > 0xffff);
        let serial_width = u32::from(self.serial >> 32 != 0)
            + u32::from(self.serial >> 40 != 0)
            + u32::from(self.serial >> 48 != 0);
        let is_far = self.deadline != Deadline::NEVER
            && self.deadline.0.saturating_sub(now) > RELATIVE_SECS_MAX;
        let wide = if is_far || self.own_cas != 0 || self.tag_count != 0 { WIDE } else { 0 };
        flags_width << FLAGS_SHIFT | serial_width << SERIAL_SHIFT | wide
    }

    /// The bytes between key and value, in an item without chunks.
    #[inline]
    pub fn encoded_bytes(&self, now: u32) -> usize {
        field_bytes(self.shape(now)) + self.tag_bytes()
    }

    #[inline]
    fn tag_bytes(&self) -> usize {
        usize::from(self.tag_count) * TAG_HASH_BYTES
    }

    /// Writes the fields that follow the key, and returns the deadline's bits for the header.
    #[inline]
    fn encode(&self, fields: &mut [u8], shape: u32, now: u32) -> u32 {
        let (serial_bytes, flags_bytes) = widths(shape);
        write_number(&mut fields[..serial_bytes], self.serial);
        let fields = &mut fields[serial_bytes..];
        write_number(&mut fields[..flags_bytes], self.flags.into());
        if shape & WIDE != 0 {
            fields[flags_bytes..][..8].copy_from_slice(&self.own_cas.to_le_bytes());
            fields[flags_bytes + 8..][..4].copy_from_slice(&self.deadline.0.to_le_bytes());
            fields[flags_bytes + 12] = self.tag_count;
        }
        match self.deadline {
            Deadline::NEVER => 0,
            Deadline(at) => EXPIRES | at.max(now) & DEADLINE_MASK,
        }
    }
}

#[inline]
fn widths(shape: u32) -> (usize, usize) {
    let width = |shift: u32| (shape >> shift & 3) as usize;
    (SERIAL_BYTES[width(SERIAL_SHIFT)], FLAGS_BYTES[width(FLAGS_SHIFT)])
}

#[inline]
fn field_bytes(shape: u32) -> usize {
    let (serial_bytes, flags_bytes) = widths(shape);
    serial_bytes + flags_bytes + if shape & WIDE != 0 { WIDE_BYTES } else { 0 }
}

#[inline]
fn read_number(bytes: &[u8]) -> u64 {
    match *bytes {
        [] => 0,
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

#[inline]
fn write_number(bytes: &mut [u8], number: u64) {
    match <&mut [u8; 4]>::try_from(&mut *bytes) {
        Ok(four) => *four = (number as u32).to_le_bytes(),
        Err(_) => bytes.iter_mut().zip(number.to_le_bytes()).for_each(|(to, from)| *to = from),
    }
}

#[inline]
pub fn key(bytes: &[u8], key_at: usize) -> &[u8] {
    &bytes[key_at..key_at + usize::from(bytes[0])]
}

/// Whether an item has neither chunks nor the wide fields.
#[inline(always)]
pub fn is_plain(bytes: &[u8]) -> bool {
    u32::from_le_bytes(array(bytes, SHAPE_AT)) & (WIDE | CHAINED) == 0
}

#[inline(always)]
pub fn is_chained(bytes: &[u8]) -> bool {
    u32::from_le_bytes(array(bytes, SHAPE_AT)) & CHAINED != 0
}

impl Item {
    /// `bytes` is the whole slot.
    #[inline(always)]
    pub fn decode(slot: Slot, bytes: &[u8], key_at: usize, now: u32) -> Self {
        let header: [u8; HEADER_BYTES] = array(bytes, 0);
        let shape = u32::from_le_bytes(array(&header, SHAPE_AT));
        let (serial_bytes, flags_bytes) = widths(shape);
        let mut at = key_at + usize::from(header[0]);
        let serial = read_number(&bytes[at..at + serial_bytes]);
        at += serial_bytes;
        let flags = read_number(&bytes[at..at + flags_bytes]) as u32;
        at += flags_bytes;
        let remaining = shape.wrapping_sub(now) & DEADLINE_MASK;
        let mut deadline = match remaining {
            _ if shape & EXPIRES == 0 => Deadline::NEVER,
            ..=RELATIVE_SECS_MAX => Deadline(now + remaining),
            _ => Deadline(now),
        };
        let (mut own_cas, mut tag_count) = (0, 0);
        if shape & WIDE != 0 {
            own_cas = u64::from_le_bytes(array(bytes, at));
            deadline = Deadline(u32::from_le_bytes(array(bytes, at + 8)));
            tag_count = bytes[at + 12];
            at += WIDE_BYTES + usize::from(tag_count) * TAG_HASH_BYTES;
        }
        let chain_field_at = at;
        let (mut chain, mut flash_bytes) = (None, 0);
        if shape & CHAINED != 0 {
            let field = |at| u32::from_le_bytes(array(bytes, at));
            let (first_chunk, mut length) = (Slot(field(at)), field(at + 4));
            at += CHAIN_FIELD_BYTES;
            if length & IS_STUB != 0 {
                let has_near_parts = length & HAS_NEAR_PARTS != 0;
                flash_bytes = length & !(IS_STUB | HAS_NEAR_PARTS);
                length = if has_near_parts { field(at + PLACE_BYTES) } else { 0 };
                at += PLACE_BYTES + if has_near_parts { NEAR_PARTS_BYTES } else { 0 };
            }
            chain = Some((first_chunk, length));
        }
        let head_value_bytes = match (shape >> PADDING_SHIFT & 3) as usize {
            PADDING_IS_EXPLICIT => {
                at += 2;
                u16::from_le_bytes(array(bytes, at - 2)).into()
            }
            padding => (bytes.len() - at - padding) as u32,
        };
        let (first_chunk, value_bytes) = chain.unwrap_or((Slot::NONE, head_value_bytes));
        Self {
            slot,
            meta: Meta { marks: header[MARKS_AT], flags, deadline, serial, own_cas, tag_count },
            key_bytes: header[0],
            value_bytes,
            flash_bytes,
            head_value_at: at as u32,
            head_value_bytes,
            first_chunk,
            chain_field_at: chain_field_at as u16,
            shape,
        }
    }

    /// Writes all but the links, the tags and the value into the whole slot `bytes`, and returns where
    /// the value goes. `chain` is the first chunk and the length of the value in memory.
    #[inline(always)]
    pub fn encode(
        bytes: &mut [u8],
        (key_at, key): (usize, &[u8]),
        meta: &Meta,
        head_value_bytes: usize,
        (chain, stub): (Option<(Slot, u32)>, Option<Stub>),
        now: u32,
    ) -> usize {
        let mut shape = meta.shape(now);
        let mut at = key_at + key.len();
        bytes[key_at..at].copy_from_slice(key);
        shape |= meta.encode(&mut bytes[at..], shape, now);
        at += field_bytes(shape) + meta.tag_bytes();
        let lone_head = stub.map(|_| (Slot::NONE, head_value_bytes as u32));
        if let Some((first_chunk, value_bytes)) = chain.or(lone_head) {
            shape |= CHAINED;
            bytes[at..at + 4].copy_from_slice(&first_chunk.0.to_le_bytes());
            bytes[at + 4..at + 8].copy_from_slice(&value_bytes.to_le_bytes());
            stub.inspect(|stub| encode_stub(&mut bytes[at..], stub, value_bytes));
            at += stub.map_or(CHAIN_FIELD_BYTES, |_| Stub::encoded_bytes(value_bytes as usize));
        }
        let padding = (bytes.len() - at - head_value_bytes).min(PADDING_IS_EXPLICIT);
        if padding == PADDING_IS_EXPLICIT {
            bytes[at..at + 2].copy_from_slice(&(head_value_bytes as u16).to_le_bytes());
            at += 2;
        }
        shape |= (padding as u32) << PADDING_SHIFT;
        bytes[..ACCESS_AT].copy_from_slice(&[key.len() as u8, meta.marks]);
        bytes[ACCESS_AT..SHAPE_AT].copy_from_slice(&access_stamp(now));
        bytes[SHAPE_AT..HEADER_BYTES].copy_from_slice(&shape.to_le_bytes());
        at
    }

    #[inline(always)]
    pub fn is_stub(&self) -> bool {
        self.flash_bytes != 0
    }

    /// The length of the value, as clients see it.
    #[inline(always)]
    pub fn whole_bytes(&self) -> u32 {
        self.value_bytes + self.flash_bytes
    }

    /// `bytes` is the slot of a stub.
    pub fn stub(&self, bytes: &[u8]) -> Stub {
        let at = usize::from(self.chain_field_at) + CHAIN_FIELD_BYTES;
        let field = |number: usize| u32::from_le_bytes(array(bytes, at + 4 * number));
        Stub {
            place: Place { segment: field(0), offset: field(1) & ((1 << OFFSET_BITS) - 1) },
            flash_bytes: self.flash_bytes,
            front_bytes: if self.value_bytes > 0 { field(3) } else { 0 },
            reads: (field(1) >> OFFSET_BITS) as u8,
        }
    }

    /// `front` is the slot of a stub, up to the value.
    pub fn set_stub(&self, front: &mut [u8], stub: &Stub) {
        encode_stub(&mut front[self.chain_field_at.into()..], stub, self.value_bytes);
    }

    /// Where in the slot its tags are.
    #[inline]
    pub fn tag_range(&self) -> std::ops::Range<usize> {
        usize::from(self.chain_field_at) - self.meta.tag_bytes()..self.chain_field_at.into()
    }

    /// Header, key and value.
    #[inline]
    pub fn stored_bytes(&self) -> u64 {
        u64::from(self.head_value_at) + u64::from(self.value_bytes)
    }

    /// The size that statistics go by.
    #[inline]
    pub fn size(&self) -> usize {
        crate::protocol::item_size(
            self.key_bytes.into(),
            self.value_bytes as usize,
            self.meta.flags,
        )
    }

    /// Whether `meta` fits the fields that this item has.
    pub fn has_room_for(&self, meta: &Meta, now: u32) -> bool {
        let needed = meta.shape(now);
        let (needed_widths, widths) = (widths(needed), widths(self.shape));
        needed_widths.0 <= widths.0
            && needed_widths.1 <= widths.1
            && needed & WIDE <= self.shape & WIDE
    }

    /// Whether an item with `meta` would have just the fields that this one has.
    #[inline(always)]
    pub fn has_fields_of(&self, meta: &Meta, now: u32) -> bool {
        meta.shape(now) == self.shape & (3 << FLAGS_SHIFT | 3 << SERIAL_SHIFT | WIDE | CHAINED)
    }

    /// Overwrites the metadata in `front`, the slot up to the value. It must have room.
    #[inline(always)]
    pub fn amend(&mut self, front: &mut [u8], key_at: usize, meta: Meta, now: u32) {
        let fields_at = key_at + usize::from(front[0]);
        let deadline = meta.encode(&mut front[fields_at..], self.shape, now);
        self.shape = self.shape & !(EXPIRES | DEADLINE_MASK) | deadline;
        self.meta = meta;
        front[MARKS_AT] = meta.marks;
        front[SHAPE_AT..HEADER_BYTES].copy_from_slice(&self.shape.to_le_bytes());
    }
}

/// `fields` starts with the chain field, whose first chunk stays.
fn encode_stub(fields: &mut [u8], stub: &Stub, value_bytes: u32) {
    let length = stub.flash_bytes | IS_STUB | if value_bytes > 0 { HAS_NEAR_PARTS } else { 0 };
    let reads = u32::from(stub.reads).min(u32::MAX >> OFFSET_BITS);
    let numbers = [
        length,
        stub.place.segment,
        stub.place.offset | reads << OFFSET_BITS,
        value_bytes,
        stub.front_bytes,
    ];
    let fields = fields[4..Stub::encoded_bytes(value_bytes as usize)].chunks_mut(4);
    fields.zip(numbers).for_each(|(field, number)| field.copy_from_slice(&number.to_le_bytes()));
}

fn access_stamp(now: u32) -> [u8; 2] {
    ((now & ACCESS_MASK) as u16).to_le_bytes()
}

/// Leaves the cache line clean if the item was already used in this second.
#[inline(always)]
pub fn note_use(header: &mut [u8], new_marks: u8, now: u32) {
    if header[MARKS_AT] & new_marks != new_marks {
        header[MARKS_AT] |= new_marks;
    }
    if array(header, ACCESS_AT) != access_stamp(now) {
        header[ACCESS_AT..SHAPE_AT].copy_from_slice(&access_stamp(now));
    }
}

/// Exact for two hours at least, then to 17 minutes.
#[inline]
pub fn idle_secs(header: &[u8], now: u32) -> u32 {
    let stamp = u32::from(u16::from_le_bytes(array(header, ACCESS_AT)));
    if stamp & ACCESS_IS_COARSE == 0 {
        now.wrapping_sub(stamp) & ACCESS_MASK
    } else {
        ((now >> ACCESS_COARSE_SHIFT).wrapping_sub(stamp) & ACCESS_MASK) << ACCESS_COARSE_SHIFT
    }
}

/// Restates an old access in coarse units before the fine ones wrap. Idle times stop at 194 days.
pub fn age_access(header: &mut [u8], now: u32) {
    let idle = idle_secs(header, now);
    if idle >= SWEEP_INTERVAL_SECS {
        set_idle(header, idle, now);
    }
}

pub fn set_idle(header: &mut [u8], idle_secs: u32, now: u32) {
    let at = now.wrapping_sub(idle_secs.min(ACCESS_MASK << (ACCESS_COARSE_SHIFT - 1)));
    let coarse = (at >> ACCESS_COARSE_SHIFT & ACCESS_MASK | ACCESS_IS_COARSE) as u16;
    let stamp =
        if idle_secs < SWEEP_INTERVAL_SECS { access_stamp(at) } else { coarse.to_le_bytes() };
    header[ACCESS_AT..SHAPE_AT].copy_from_slice(&stamp);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_reads_back() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let now = rng.u32(..1 << 30);
            let ttl = [0, 1, RELATIVE_SECS_MAX, RELATIVE_SECS_MAX + 1, 1 << 30][rng.usize(..5)];
            let meta = Meta {
                marks: rng.u8(..),
                flags: rng.u32(..).checked_shr(rng.u32(..40)).unwrap_or(0),
                deadline: if rng.bool() { Deadline::NEVER } else { Deadline(now + ttl) },
                serial: rng.u64(..) >> rng.u32(..64),
                own_cas: if rng.bool() { 0 } else { rng.u64(..) },
                tag_count: rng.u8(..16).saturating_sub(7),
            };
            let name = vec![b'k'; rng.usize(1..=250)];
            let chain = rng.bool().then(|| (Slot(rng.u32(..1 << 31)), rng.u32(..1 << 30)));
            let (value_bytes, padding) = (rng.usize(..100), rng.usize(..6));
            let fixed = HEADER_BYTES + name.len() + meta.encoded_bytes(now);
            let link = chain.map_or(0, |_| CHAIN_FIELD_BYTES);
            let mut bytes = vec![0xff; fixed + link + value_bytes + padding];
            let at = Item::encode(
                &mut bytes,
                (HEADER_BYTES, &name),
                &meta,
                value_bytes,
                (chain, None),
                now,
            );

            let item = Item::decode(Slot(0), &bytes, HEADER_BYTES, now);
            assert_eq!((item.meta, key(&bytes, HEADER_BYTES)), (meta, &name[..]));
            assert_eq!(
                (item.head_value_at, item.head_value_bytes),
                (at as u32, value_bytes as u32)
            );
            assert_eq!(item.first_chunk.some().map(|first| (first, item.value_bytes)), chain);
            if meta.deadline != Deadline::NEVER {
                let later = meta.deadline.0 + rng.u32(..=EXPIRED_SECS_MAX);
                assert!(
                    Item::decode(Slot(0), &bytes, HEADER_BYTES, later).meta.deadline.0 <= later
                );
            }
        }
    }

    #[test]
    fn idle_time_outlasts_its_sixteen_bits() {
        let mut header = [0; HEADER_BYTES];
        note_use(&mut header, 0, 1000);
        assert_eq!(idle_secs(&header, 1007), 7);
        for now in (1000..3_000_000).step_by(SWEEP_INTERVAL_SECS as usize) {
            age_access(&mut header, now);
            assert!(idle_secs(&header, now).abs_diff(now - 1000) <= 1 << ACCESS_COARSE_SHIFT);
        }
    }
}

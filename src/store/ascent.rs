//! Reading values from flash, and bringing them up into memory again.

use super::chain::Cursor;
use super::descent::movable_bytes;
use super::item::{Item, Stub};
use super::items::Items;
use super::key::Key;
use super::pins::{Lent, Pin};
use super::reclaim::{Reclaimer, Room, STEPS_PER_TURN};
use super::write::Value;
use crate::config::FlashKnob;
use crate::flash::{Buffer, Location, Place, Reading, record_bytes};
use crate::stats::flash::FlashCount;

/// A value moves up if it is read again before this part of the memory for values has been read.
const WINDOW_DIVISOR: usize = 4;
/// The store reads no more at once. The others come up with a client's read.
const JOINING_MAX: usize = 64;

/// A value that a reader has to get from flash.
pub struct Distant {
    pub location: Location,
    serial: u64,
    flash_bytes: u32,
    /// What was read should be given to the store.
    pub is_wanted_up: bool,
    /// Its parts in memory, which are on loan.
    pub near: Option<Near>,
}

pub struct Near {
    pub pieces: Vec<Lent>,
    /// So many of their bytes come before the part on flash.
    pub front_bytes: usize,
    pub pin: Pin,
}

/// The part of one write's value that a reader has not found at this place.
#[derive(Clone, Copy)]
pub struct Lost {
    pub place: Place,
    serial: u64,
    front_bytes: u32,
    flash_bytes: u32,
}

/// Where that is now.
pub enum Whereabouts {
    Flash(Location),
    Copied(Buffer),
    Gone,
}

impl Distant {
    pub fn as_lost(&self) -> Lost {
        let Self { serial, flash_bytes, .. } = *self;
        let front_bytes = self.near.as_ref().map_or(0, |near| near.front_bytes as u32);
        Lost { place: self.location.place, serial, front_bytes, flash_bytes }
    }
}

fn locate(items: &Items, item: &Item, stub: Stub) -> Option<Location> {
    let bytes = record_bytes(item.key_bytes.into(), stub.flash_bytes as usize);
    Some(items.tier.as_ref()?.log.locate(stub.place, bytes))
}

/// For a live stub that a client reads.
pub fn hand_out(items: &mut Items, item: &Item, hash: u64) -> Distant {
    let stub = items.stub(item);
    items.set_stub(item, Stub { reads: stub.reads.saturating_add(1), ..stub });
    let free_bytes = items.pool.unused_share() * items.pool.geometry.page_bytes;
    let window_bytes = (movable_bytes(items) + free_bytes) / WINDOW_DIVISOR;
    let near = (item.value_bytes > 0).then(|| {
        let mut pieces = Vec::new();
        let pin = items.lend_value(item, |piece| pieces.push(piece));
        Near { pieces, front_bytes: stub.front_bytes as usize, pin }
    });
    let (location, tier) = (locate(items, item, stub), items.tier.as_mut());
    let (mut location, tier) = location.zip(tier).expect("a store with stubs has a tier");
    let (bytes, rate) = (stub.flash_bytes as usize, tier.knob(FlashKnob::RecacheRate));
    tier.read_ahead.note_read(&mut location, &mut tier.log, items.validity.now());
    tier.log.counts.add(FlashCount::Gets, 1);
    tier.log.counts.add(FlashCount::ObjectsRead, 1);
    tier.log.counts.add(FlashCount::BytesRead, record_bytes(item.key_bytes.into(), bytes));
    // Another value would have to go down for it.
    let is_wanted_up =
        tier.heat.note_read((hash, bytes), window_bytes, rate) && tier.log.is_at_ease();
    Distant {
        location,
        serial: item.meta.serial,
        flash_bytes: stub.flash_bytes,
        is_wanted_up,
        near,
    }
}

/// The key's item, if that is live. It leaves no trace.
pub fn find(items: &Items, key: Key) -> Option<Item> {
    let slot = items.index.find(key.hash, |slot| items.key_of(slot) == key.bytes)?;
    Some(items.item(slot)).filter(|item| !items.is_dead(item))
}

/// The key's item, if that is live and has its value at this place.
pub fn find_stub(items: &Items, key: Key, place: Place) -> Option<Item> {
    find(items, key).filter(|item| item.is_stub() && items.stub(item).place == place)
}

/// Replaces a stub by the whole item, unless it has changed or there is no room.
pub fn raise(items: &mut Items, reclaimer: &mut Reclaimer, (key, place): (Key, Place), far: &[u8]) {
    while let Some(item) = find_stub(items, key, place) {
        let (mut whole, tags) = (Vec::new(), items.copy_tags(&item));
        if item.value_bytes > 0 {
            whole.resize(item.value_bytes as usize, 0);
            Cursor::over(&item).read(&items.arena, &mut whole);
            let front_bytes = items.stub(&item).front_bytes as usize;
            whole.splice(front_bytes..front_bytes, far.iter().copied());
        }
        let value = Value {
            tags: tags.as_bytes(),
            ..Value::of(if whole.is_empty() { far } else { &whole })
        };
        match value.write(items, key, Some(&item), item.meta) {
            Ok(item) => {
                let tier = items.tier.as_mut().expect("a store with stubs has a tier");
                tier.hand.note_read(item.slot);
                return tier.log.counts.add(FlashCount::Recaches, 1);
            }
            Err(need) if need.is_hopeless(items) => return,
            Err(need) if reclaimer.make_room(items, &need, STEPS_PER_TURN) != Room::Made => return,
            Err(_) => {}
        }
    }
}

/// A stub was added to. It cannot move down as it is, so the store reads the rest itself.
pub fn start_joining(items: &mut Items, key: Key, item: &Item) {
    let location = locate(items, item, items.stub(item));
    let Some((location, tier)) = location.zip(items.tier.as_mut()) else { return };
    let is_known = tier.joining.iter().any(|(_, it)| it.place == location.place);
    let device = &tier.log.device;
    if is_known
        || tier.joining.len() == JOINING_MAX
        || !device.has_buffers(location.read_bytes(device), 2)
    {
        return;
    }
    match location.read(device, true) {
        Reading::Needs(transfer) => {
            tier.log.transfers.push(transfer);
            tier.joining.push_back((key.bytes.into(), location));
        }
        Reading::Done(buffer) => tier.joined.push((key.bytes.into(), location, buffer)),
    }
}

/// The read of [`start_joining`] has ended.
pub fn finish_joining(
    items: &mut Items,
    reclaimer: &mut Reclaimer,
    (key, location): (&[u8], &Location),
    mut buffer: Buffer,
) {
    let Some(tier) = &items.tier else { return };
    if let Some(value) = location.open(&tier.log.device, &mut buffer, key) {
        let key = Key { bytes: key, hash: items.hash(key) };
        raise(items, reclaimer, (key, location.place), &buffer.as_bytes()[value]);
    }
}

/// A slow client's read can begin after its record was compacted away, or has come up.
pub fn search(items: &Items, key: Key, lost: Lost) -> Option<Whereabouts> {
    let item = find(items, key).filter(|item| item.meta.serial == lost.serial)?;
    if !item.is_stub() {
        let mut buffer = Buffer::new(lost.flash_bytes as usize, 1, None);
        let mut cursor = Cursor::over(&item).skip(&items.arena, lost.front_bytes as usize);
        cursor.read(&items.arena, buffer.as_bytes_mut());
        return Some(Whereabouts::Copied(buffer));
    }
    let stub = items.stub(&item);
    let is_same_part = (stub.front_bytes, stub.flash_bytes) == (lost.front_bytes, lost.flash_bytes);
    let location = locate(items, &item, stub).filter(|_| is_same_part && stub.place != lost.place);
    location.map(Whereabouts::Flash)
}

/// A client is told of a miss, so the item must not be found again.
pub fn forget(items: &mut Items, key: Key, Lost { place, serial, .. }: Lost) {
    let same_write = find(items, key).filter(|item| item.meta.serial == serial);
    let item = same_write.or_else(|| find_stub(items, key, place));
    item.inspect(|item| items.remove(item, key.hash));
    if let Some(tier) = &mut items.tier {
        tier.log.counts.add(FlashCount::Misses, 1);
        tier.log.counts.add(FlashCount::DroppedErrors, item.is_some().into());
    }
}

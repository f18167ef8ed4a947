//! What becomes of the live records in a stretch of flash that is about to be lost.

use super::ascent::find_stub;
use super::descent::{promise, stream_for};
use super::item::{Item, Stub};
use super::items::Items;
use super::key::Key;
use crate::config::FlashKnob;
use crate::flash::{Buffer, Pass, Place, Promise, Records, Refusal, Speed, Stream, record_bytes};
use crate::stats::flash::FlashCount;

/// Goes on with a cleaner's pass, through what it has read from the offset `start` on.
pub fn clean(items: &mut Items, speed: Speed, start: u32, buffer: Result<Buffer, usize>) {
    let Some(tier) = &mut items.tier else { return };
    let (mut pass, device) = (tier.cleaners[speed as usize].take_pass(), tier.log.device.clone());
    match buffer {
        // A record that starts in there is lost, and a later one is found by its checksum.
        Err(bytes) => pass.next.offset = start + bytes as u32,
        Ok(mut buffer) => {
            let (stretch, unread) = ((start, buffer.as_bytes_mut()), pass.next.offset..pass.end);
            let mut records = Records::new(&device.seal, pass.version, stretch, unread);
            while let Some((offset, key, value)) = records.next_record() {
                let key = Key { bytes: key, hash: items.hash(key) };
                if let Some(item) = find_stub(items, key, Place { offset, ..pass.next }) {
                    decide(items, (&item, key, value), speed, &mut pass);
                }
            }
            (pass.next.offset, pass.next_bytes) = (records.position(), records.cut_bytes);
            if records.is_damaged && items.tier.as_ref().is_some_and(|it| it.log.holds(pass.next)) {
                device.complain(items.validity.now(), format_args!("a damaged record was skipped"));
            }
        }
    }
    let Some(tier) = &mut items.tier else { return };
    if tier.cleaners[speed as usize].resume(pass, &mut tier.log) > 0 {
        // Their stubs are dead now, and only a sweep can find them.
        items.sweep.restart(items.validity.now());
    }
}

fn decide(
    items: &mut Items,
    (item, key, value): (&Item, Key, &[u8]),
    speed: Speed,
    pass: &mut Pass,
) {
    let (stub, now) = (items.stub(item), items.validity.now());
    let Some(tier) = &mut items.tier else { return };
    let bytes = record_bytes(key.bytes.len(), value.len());
    let is_wanted = 2 * usize::from(stub.reads) * pass.mean_record_bytes >= bytes
        && stub.reads > 0
        && (pass.keeps_all || pass.kept_bytes + bytes <= pass.kept_bytes_max);
    let fast = stream_for(item.meta.deadline, tier.knob(FlashKnob::LowTtl), now);
    let has_slow = tier.log.device.segments(Speed::Slow) > 0;
    let streams = match speed {
        Speed::Fast => {
            [(is_wanted || pass.keeps_all).then_some(fast), has_slow.then_some(Stream::Slow)]
        }
        Speed::Slow => {
            [is_wanted.then_some(fast), (is_wanted || pass.keeps_all).then_some(Stream::Slow)]
        }
    };
    let by_reads =
        [Promise::Unread, Promise::Wanted, Promise::Proven][usize::from(stub.reads.min(2))];
    let promise = by_reads.max(promise(item, now));
    let mut refusal = Refusal::Full;
    for stream in streams.into_iter().flatten() {
        let fill = |out: &mut [u8]| out.copy_from_slice(value);
        match tier.log.append((stream, promise, true), (key.bytes, value.len()), fill) {
            Err(reason) => refusal = reason,
            Ok(place) => {
                tier.log.retain(place, bytes);
                tier.log.release(stub.place, bytes);
                tier.log.counts.add(FlashCount::CompactRescues, 1);
                let is_slowed = speed == Speed::Fast && stream == Stream::Slow;
                tier.log.counts.add(FlashCount::CompactRescuesToSlow, is_slowed.into());
                pass.kept_bytes += if is_wanted && !pass.keeps_all { bytes } else { 0 };
                return items.set_stub(item, Stub { place, reads: stub.reads / 2, ..stub });
            }
        }
    }
    if !items.settings.evicts || refusal == Refusal::Failing && pass.keeps_all {
        return pass.is_stuck = true;
    }
    let was_tried = streams != [None; 2];
    tier.log
        .counts
        .add(if was_tried { FlashCount::CompactLost } else { FlashCount::CompactSkipped }, 1);
    tier.log.counts.add(FlashCount::ObjectsEvicted, 1);
    tier.log.counts.add(FlashCount::BytesEvicted, bytes);
    tier.log.counts.add(refusal.count(), 1);
    tier.dropped.remember(key.hash);
    pass.has_dropped = true;
    items.remove(item, key.hash);
}

/// Removes the items whose records are in a block that could not be written.
pub fn abandon(items: &mut Items, (start, version): (Place, u64), block: &[u8]) {
    let Some(device) = items.tier.as_ref().map(|tier| tier.log.device.clone()) else { return };
    let (mut copy, mut lost) = (block.to_vec(), 0);
    let unread = start.offset..start.offset + block.len() as u32;
    let mut records = Records::new(&device.seal, version, (start.offset, &mut copy), unread);
    while let Some((offset, key, _)) = records.next_record() {
        let key = Key { bytes: key, hash: items.hash(key) };
        if let Some(item) = find_stub(items, key, Place { offset, ..start }) {
            items.remove(&item, key.hash);
            lost += 1;
        }
    }
    items.tier.iter_mut().for_each(|tier| tier.log.counts.add(FlashCount::DroppedErrors, lost));
}

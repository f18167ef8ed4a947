//! A walk through a segment ends, and gives only records that were written at just that place.
//!
//! Each input is tried in two ways: as the bytes of a segment, and as lines of a key and a value,
//! which are written into one that is then damaged.

use corecache::internal::flash::{BLOCK_ALIGN, Records, Seal, record_bytes};
use xxhash_rust::xxh3::xxh3_64;

use super::input::expand;

const VERSION: u64 = 9;

/// An offset, a key and a value.
type Record = (u32, Vec<u8>, Vec<u8>);

pub fn flash_record(data: &[u8]) {
    let (input, mut rng) = (expand(data), fastrand::Rng::with_seed(xxh3_64(data)));
    let seal = Seal::new(&[1; _], rng.bool());
    assert_eq!(walk(&seal, VERSION, &input), [], "a record was forged");

    let (mut segment, written) = write(&seal, &input, &mut rng);
    assert!(walk(&seal, VERSION, &segment) == written, "a record was not found");
    assert_eq!(walk(&seal, VERSION + 1, &segment), [], "it is of the segment's last use");
    assert_eq!(
        walk(&seal, VERSION, &[&[0; BLOCK_ALIGN], &segment[..]].concat()),
        [],
        "it has moved"
    );

    let Some((offset, key, value)) = rng.choice(&written) else { return };
    let (at, harmed) = (rng.usize(..record_bytes(key.len(), value.len())), *offset);
    segment[harmed as usize + at] ^= 1 << rng.u8(..8);
    let found = walk(&seal, VERSION, &segment);
    assert!(found.iter().all(|it| written.contains(it) && it.0 != harmed), "damage went unnoticed");
    assert!(at < 5 || found.len() + 1 == written.len(), "damage to one record cost another");
}

fn write(seal: &Seal, lines: &[u8], rng: &mut fastrand::Rng) -> (Vec<u8>, Vec<Record>) {
    let (mut segment, mut written) = (Vec::new(), Vec::new());
    for line in lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).take(200) {
        let (key, value) = line.split_at(rng.usize(1..=line.len().min(250)));
        let offset = segment.len();
        segment.resize(offset + record_bytes(key.len(), value.len()), 0);
        seal.write((VERSION, offset as u32), &mut segment[offset..], key, |out| {
            out.copy_from_slice(value)
        });
        written.push((offset as u32, key.into(), value.into()));
        if rng.u32(..4) == 0 {
            segment.resize(segment.len().next_multiple_of(BLOCK_ALIGN), 0);
        }
    }
    (segment, written)
}

/// In stretches, as a cleaner does.
fn walk(seal: &Seal, version: u64, segment: &[u8]) -> Vec<Record> {
    let (mut found, mut next, mut cut_bytes, end) = (Vec::new(), 0, 0, segment.len());
    while next < end {
        let start = next - next % BLOCK_ALIGN;
        let stretch_end = (next + cut_bytes.max(1)).next_multiple_of(BLOCK_ALIGN).min(end);
        let mut stretch = segment[start..stretch_end].to_vec();
        let mut records =
            Records::new(seal, version, (start as u32, &mut stretch), next as u32..end as u32);
        while let Some((offset, key, value)) = records.next_record() {
            found.push((offset, key.to_vec(), value.to_vec()));
        }
        let after = (records.position() as usize, records.cut_bytes);
        assert!(after > (next, cut_bytes), "the walk stands still");
        (next, cut_bytes) = after;
    }
    found
}

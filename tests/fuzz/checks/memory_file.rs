//! A memory file is refused or loads what it says, into a shard that then works.
//!
//! Each input is tried in two ways: as a whole file whose checksums are waived, and as the records
//! of a file that is built here, checksums and all, from the format in `docs/formats.md`.

use std::collections::HashMap;

use corecache::internal::protocol::op::{Count, Delete, Op, Put, PutMode};
use corecache::internal::restart::{Fault, parse};
use corecache::internal::store::{Key, RANKS, SERIAL_MAX, Store};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::input::expand;

const HEADER_BYTES: usize = 112;
const BLOCK_BYTES: usize = 512;

/// Flags and value, by key.
type Items = HashMap<Vec<u8>, (u32, Vec<u8>)>;

pub fn memory_file(data: &[u8]) {
    if let Ok(store) = parse(data, false) {
        check_it_works(store);
    }

    let (records, mut rng) = (expand(data), fastrand::Rng::with_seed(xxh3_64(data)));
    let mut file = file_of(&records, &mut rng);
    let store = match parse(&file, true) {
        Ok(store) => store,
        Err(Fault::Corrupt("a record is malformed" | "a value runs past its stream")) => return,
        Err(fault) => panic!("the file around the records {fault}"),
    };
    let written = items_in(&records).expect("malformed records were loaded");
    for item in items_of(&store) {
        assert!(written.contains(&item), "{} is not as in the file", item.0.escape_ascii());
    }
    check_it_works(store);

    let place = rng.usize(..file.len());
    assert!(parse(&file[..place], true).is_err(), "a cut at {place} went unnoticed");
    file[place] ^= 1 << rng.u8(..8);
    assert!(parse(&file, true).is_err(), "damage at {place} went unnoticed");
}

fn items_of(store: &Store) -> Items {
    let mut items = Items::new();
    let exported = store.export().try_for_each(|_, record, pieces| {
        let value = pieces.collect::<Vec<_>>().concat();
        items.insert(record.key.to_vec(), (record.flags, value)).map_or(Ok(()), Err)
    });
    assert!(exported.is_ok(), "a key is there twice");
    items
}

/// Every item can be found, changed and evicted.
fn check_it_works(mut store: Store) {
    let append = Op::Put(Put { mode: PutMode::Append, ..Put::default() });
    let changes = [append, Op::Count(Count::default()), Op::Delete(Delete::default()), Op::Inspect];
    let mut items: Vec<_> = items_of(&store).into_iter().collect();
    items.sort();
    for ((bytes, (_, value)), change) in items.iter().zip(changes.iter().cycle()) {
        let (key, mut found) = (Key { bytes, hash: store.items.hash(bytes) }, Vec::new());
        let item = store.items.get(key).expect("a loaded item is in the index");
        store.items.copy_value(&item, &mut found);
        assert!(found == *value, "{} reads back differently", bytes.escape_ascii());
        store.execute(key, change, b"7", false).unwrap();
    }
    if items.is_empty() {
        return;
    }
    let large = vec![b'v'; store.items.limit_bytes() / 8];
    for number in 0..10 {
        let key = Key { bytes: &[number], hash: store.items.hash(&[number]) };
        store.execute(key, &Op::Put(Put::default()), &large, false).unwrap();
        assert!(store.items.get(key).is_some(), "the loaded items leave no room");
    }
}

/// One section with one stream. Its directory's counts are only hints, so they may be anything.
fn file_of(records: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let (mut file, salt) = (vec![0; HEADER_BYTES], rng.u64(..));
    put_stream(&mut file, records, salt);

    let [items, item_bytes] = [(); 2].map(|()| rng.u64(..) >> rng.u32(..64));
    let (saved_at, no_flush, sections) = ([1, 1, 0], 0, 1);
    let mut stream_bytes = [0; RANKS];
    stream_bytes[rng.usize(..RANKS)] = records.len() as u64;
    let about = [SERIAL_MAX - 1, no_flush, sections, items, item_bytes, HEADER_BYTES as u64];
    let mut directory = Vec::new();
    for number in [&saved_at[..], &about, &stream_bytes].concat() {
        put_number(&mut directory, number);
    }
    let directory_extent = [file.len() as u64, directory.len() as u64];
    put_stream(&mut file, &directory, salt);

    let (version, no_cipher) = (1, 0);
    let mut header = b"corecache memory".to_vec();
    header.extend([version, no_cipher, BLOCK_BYTES as u32].map(u32::to_le_bytes).concat());
    header.extend(directory_extent.map(u64::to_le_bytes).concat());
    header.extend(salt.to_le_bytes());
    header.resize(HEADER_BYTES - 8, 0);
    header.extend(xxh3_64(&header).to_le_bytes());
    file[..HEADER_BYTES].copy_from_slice(&header);
    file
}

fn put_stream(file: &mut Vec<u8>, bytes: &[u8], salt: u64) {
    for block in bytes.chunks(BLOCK_BYTES) {
        let tag = xxh3_128_with_seed(block, salt ^ file.len() as u64);
        file.extend_from_slice(block);
        file.extend(tag.to_le_bytes());
    }
}

fn put_number(out: &mut Vec<u8>, number: u64) {
    out.push(number as u8 & 0x7f | if number > 0x7f { 0x80 } else { 0 });
    if number > 0x7f {
        put_number(out, number >> 7);
    }
}

type Written = Vec<(Vec<u8>, (u32, Vec<u8>))>;

fn items_in(mut rest: &[u8]) -> Option<Written> {
    let mut items = Vec::new();
    while !rest.is_empty() {
        let [marks, flags, _ttl, _idle, _serial, _cas, value_bytes] =
            [(); 7].map(|()| take_number(&mut rest));
        let is_stub = marks? >= 0x80;
        (0..if is_stub { 5 } else { 0 }).try_for_each(|_| take_number(&mut rest).map(drop))?;
        let [_tenant, _tags, key] = [(); 3].map(|()| {
            let bytes = take_number(&mut rest)?;
            rest.split_off(..bytes as usize)
        });
        let value = rest.split_off(..value_bytes? as usize)?;
        let item = (key?.to_vec(), (flags?.try_into().ok()?, value.to_vec()));
        // The file has no flash, so a stub must be left out.
        items.extend((!is_stub).then_some(item));
    }
    Some(items)
}

fn take_number(rest: &mut &[u8]) -> Option<u64> {
    let digits = rest.split_off(..rest.iter().position(|&byte| byte < 0x80)? + 1)?;
    Some(digits.iter().rev().fold(0, |number, &byte| number << 7 | u64::from(byte & 0x7f)))
}

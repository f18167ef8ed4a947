//! The format, and stores through it, on made-up clocks.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::load::{Counts, Snapshot};
use super::progress::Progress;
use super::{Fault, Load, Moment, parse, record, save};
use crate::config::{Config, MasterKeys, Policy};
use crate::protocol::op::{Op, Put};
use crate::protocol::shard_of;
use crate::protocol::time::{Clock, Deadline, Expiry};
use crate::store::{Key, Pool, Record, Settings, Store};
use crate::worker::Rig;

const CLOCK: Clock = Clock { secs: 0, unix_secs: 1_700_000_000 };

fn moment(unix_secs: u64, boot_secs: u64, boot_id: &str) -> Moment {
    let (unix, since_boot) = (Duration::from_secs(unix_secs), Duration::from_secs(boot_secs));
    Moment { unix, since_boot, boot_id: boot_id.into() }
}

fn later(secs: u64) -> Moment {
    moment(1_700_000_000 + secs, 500 + secs, "first")
}

struct Cache(Vec<Store>);

impl Cache {
    fn new(settings: Settings) -> Self {
        let pool = Arc::new(Pool::new(settings).unwrap());
        Self((0..settings.shards).map(|shard| Store::new(shard, pool.clone(), CLOCK)).collect())
    }

    fn owner<'a>(&mut self, name: &'a str) -> (&mut Store, Key<'a>) {
        let shard = shard_of(name.as_bytes(), self.0.len());
        let hash = self.0[shard].items.hash(name.as_bytes());
        (&mut self.0[shard], Key { bytes: name.as_bytes(), hash })
    }

    fn set(&mut self, name: &str, value: &[u8], expiry: Expiry) {
        let (store, key) = self.owner(name);
        let put = Op::Put(Put { expiry, ..Put::default() });
        assert!(store.execute(key, &put, value, false).unwrap().0.succeeded());
    }

    fn get(&mut self, name: &str) -> Option<Vec<u8>> {
        let ((store, key), mut value) = (self.owner(name), Vec::new());
        let item = store.items.get(key)?;
        store.items.copy_value(&item, &mut value);
        Some(value)
    }

    fn ttl(&mut self, name: &str) -> Option<i64> {
        let (store, key) = self.owner(name);
        store.items.peek(key).map(|outcome| CLOCK.ttl(outcome.deadline))
    }

    fn save(&mut self, keys: &MasterKeys) -> Vec<u8> {
        saved(self.0.iter_mut().collect(), keys)
    }

    fn load(
        file: &[u8],
        settings: Settings,
        now: &Moment,
        keys: &MasterKeys,
    ) -> Result<(Self, Counts, Option<Fault>), Fault> {
        let snapshot = Snapshot::open(Box::new(file.to_vec()), keys, true)?;
        let load = Load::new(snapshot, settings.shards, now, CLOCK);
        let mut cache = Self::new(settings);
        thread::scope(|scope| {
            for (shard, store) in cache.0.iter_mut().enumerate() {
                let load = &load;
                scope.spawn(move || load.fill(shard, &mut [store]));
            }
        });
        let (counts, fault) = load.outcome();
        Ok((cache, counts, fault))
    }

    fn restart(&mut self, settings: Settings, now: &Moment) -> Self {
        let keys = MasterKeys::default();
        let (cache, _, fault) = Self::load(&self.save(&keys), settings, now, &keys).unwrap();
        assert!(fault.is_none(), "{fault:?}");
        cache
    }
}

fn saved(mut stores: Vec<&mut Store>, keys: &MasterKeys) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("cache");
    let (file, progress) = (File::create(&path).unwrap(), Progress::start("saving", 0));
    save::write(&file, &mut stores, later(0), Default::default(), keys.for_saving(), &progress)
        .unwrap();
    fs::read(path).unwrap()
}

fn small(shards: usize) -> Settings {
    Settings::new(2 << 20, shards)
}

#[test]
fn a_record_reads_back_and_no_part_of_one_does() {
    let full = Record {
        key: &[b'k'; 250],
        tenant: b"shop",
        tags: b"\x01a\x02bc",
        value_bytes: u32::MAX,
        flags: u32::MAX,
        ttl_secs: Some(u32::MAX),
        idle_secs: 300,
        serial: 1 << 50,
        chosen_cas: u64::MAX,
        uses: 2,
        is_stale: true,
        has_base64_key: true,
        ..Record::default()
    };
    for (record, length) in [(full, 299), (Record { key: b"k", ..Record::default() }, 11)] {
        let mut bytes = Vec::new();
        record::encode(&record, &mut bytes);
        assert_eq!(record::decode(&bytes), Some((record, length)));
        assert!((0..length).all(|end| record::decode(&bytes[..end]).is_none()));
    }
}

#[test]
fn downtime_is_the_longer_of_the_two_clocks() {
    let since = |now: Moment| now.secs_since(&moment(1000, 500, "first"));
    assert_eq!(since(moment(1000, 500, "first")), Some(0));
    assert_eq!(since(moment(1030, 530, "first")), Some(30));
    assert_eq!(since(moment(400, 530, "first")), Some(30));
    assert_eq!(since(moment(1090, 530, "first")), Some(90));
    assert_eq!(since(moment(1030, 9000, "second")), Some(30));
    assert_eq!(since(moment(400, 9000, "second")), None);
    assert_eq!(
        since(Moment { unix: Duration::from_millis(1_000_200), ..moment(0, 0, "") }),
        Some(1)
    );
}

#[test]
fn the_downtime_counts_against_ttls_and_a_delayed_flush() {
    const DAY: u32 = 86_400;
    let mut cache = Cache::new(small(2));
    cache.set("minute", b"a", Expiry::InSecs(60));
    cache.set("year", b"b", Expiry::InSecs(365 * DAY));
    cache.set("ever", b"c", Expiry::Never);
    let ttls = |cache: &mut Cache, now| {
        let mut next = cache.restart(small(3), &now);
        ["minute", "year", "ever"].map(|name| next.ttl(name))
    };
    let year = i64::from(365 * DAY);
    assert_eq!(ttls(&mut cache, later(59)), [Some(1), Some(year - 59), Some(-1)]);
    assert_eq!(ttls(&mut cache, later(60)), [None, Some(year - 60), Some(-1)]);
    assert_eq!(ttls(&mut cache, later(year as u64 - 5)), [None, Some(5), Some(-1)]);
    assert_eq!(ttls(&mut cache, moment(5, 5, "second")), [None, None, Some(-1)]);

    cache.0.iter_mut().for_each(|store| store.items.flush(Some(Deadline(100))));
    assert_eq!(ttls(&mut cache, later(100)), [None; 3]);
    assert_eq!(ttls(&mut cache, moment(5, 5, "second")), [None; 3]);
    let mut next = cache.restart(small(3), &later(70));
    for (secs, value) in [(29, Some(b"c".to_vec())), (30, None)] {
        next.0.iter_mut().for_each(|store| store.items.set_clock(Clock { secs, ..CLOCK }));
        assert_eq!(next.get("ever"), value);
    }
}

#[test]
fn an_overwritten_value_that_is_still_on_loan_stays_behind() {
    let mut cache = Cache::new(small(1));
    cache.set("k", &[1; 50_000], Expiry::Never);
    let (store, key) = cache.owner("k");
    let item = store.items.get(key).unwrap();
    let _pin = store.items.lend_value(&item, drop);
    cache.set("k", b"new", Expiry::Never);
    assert_eq!(cache.restart(small(1), &later(0)).get("k").unwrap(), b"new");
}

#[test]
fn what_was_read_outlasts_a_smaller_cache_and_then_a_scan() {
    let name = |number: usize| format!("key{number}");
    let read = || (0..20_000).step_by(10).map(name);
    let policies = [Policy::Adaptive, Policy::Lru];
    for (before, after) in policies.into_iter().flat_map(|it| policies.map(|next| (it, next))) {
        let mut cache = Cache::new(Settings { policy: before, ..Settings::new(4 << 20, 2) });
        (0..20_000).for_each(|number| cache.set(&name(number), &[0; 100], Expiry::Never));
        read().for_each(|name| assert!(cache.get(&name).is_some()));
        let settings = Settings { policy: after, ..Settings::new(1 << 20, 3) };
        let mut next = cache.restart(settings, &later(1));
        let mut kept = |numbers: std::ops::Range<usize>| {
            numbers.filter(|&it| it % 10 != 0 && next.ttl(&name(it)).is_some()).count()
        };
        // A few old ones fill the last slots of pages.
        assert!(kept(0..10_000) < 300, "{before:?} to {after:?}");
        assert_eq!(kept(19_000..20_000), 900, "{before:?} to {after:?}");
        (0..3000).for_each(|number| next.set(&format!("scan{number}"), &[0; 100], Expiry::Never));
        // The order is rough where read and unread items share a page.
        let lost = read().filter(|name| next.get(name).is_none()).count();
        assert!(lost <= 40, "{before:?} to {after:?} lost {lost} of 2,000");
    }
}

#[test]
fn a_fresh_load_stays_ahead_of_what_was_read_before_it() {
    let settings = Settings::new(4 << 20, 1);
    let write = |cache: &mut Cache, set: &str, count| {
        (0..count).for_each(|it| cache.set(&format!("{set}{it}"), &[0; 480], Expiry::Never))
    };
    let found = |cache: &mut Cache, set: &str, count| {
        (0..count).filter_map(|it| cache.get(&format!("{set}{it}"))).count()
    };
    let mut cache = Cache::new(settings);
    write(&mut cache, "old", 4500);
    assert_eq!(found(&mut cache, "old", 4500), 4500);
    write(&mut cache, "fresh", 3000);
    let mut next = cache.restart(settings, &later(1));
    write(&mut next, "later", 2400);
    assert_eq!(found(&mut next, "fresh", 3000), 3000);
}

#[test]
fn every_flipped_byte_and_every_cut_is_noticed() {
    let mut cache = Cache::new(small(2));
    let names = ["a", "b", "c", "d", "e"];
    names.iter().for_each(|name| cache.set(name, name.repeat(9).as_bytes(), Expiry::Never));
    let encrypted = MasterKeys::decode(Path::new("key"), &[200; 32]).unwrap();
    for keys in [MasterKeys::default(), encrypted] {
        let file = cache.save(&keys);
        for at in 0..file.len() {
            let mut flipped = file.clone();
            flipped[at] ^= 1 << (at % 8);
            match Cache::load(&flipped, small(1), &later(0), &keys) {
                Err(Fault::Foreign) => assert!(at < 16),
                Err(fault) => assert!(fault.is_damage(), "{at}: {fault}"),
                Ok((mut next, counts, fault)) => {
                    assert!(fault.is_some() && counts.loaded < 5, "{at}");
                    for name in names {
                        assert!(next.get(name).is_none_or(|it| it == name.repeat(9).as_bytes()));
                    }
                }
            }
            let cut = Cache::load(&file[..at], small(1), &later(0), &keys);
            assert!(matches!(cut, Err(Fault::Truncated)), "{at}");
        }
    }
}

#[test]
fn a_value_with_a_bad_block_in_its_middle_is_not_kept() {
    let mut cache = Cache::new(small(1));
    cache.set("k", &[1; 200_000], Expiry::Never);
    let keys = MasterKeys::default();
    let mut file = cache.save(&keys);
    file[150_000] = 2;
    let (mut next, _, fault) = Cache::load(&file, small(1), &later(0), &keys).unwrap();
    assert!(matches!(fault, Some(Fault::Corrupt(_))));
    assert_eq!(next.get("k"), None);
}

#[test]
fn a_later_version_is_not_taken_for_damage() {
    let mut file = Cache::new(small(1)).save(&MasterKeys::default());
    file[16] = 5;
    let checksum = xxhash_rust::xxh3::xxh3_64(&file[..104]);
    file[104..112].copy_from_slice(&checksum.to_le_bytes());
    let fault = parse(&file, true).err().unwrap();
    assert!(matches!(fault, Fault::Version(5)) && !fault.is_damage());
}

#[test]
fn a_write_that_was_seen_brings_the_earlier_ones_of_its_connection() {
    let key_on = |shard| {
        (0..).map(|it| format!("k{it}")).find(|key| shard_of(key.as_bytes(), 2) == shard).unwrap()
    };
    let (lock, data) = (key_on(0), key_on(1));
    let mut rig = Rig::new(Config::from_args(["-t", "2"]).unwrap()).unwrap();
    let id = rig.connect(0).unwrap();
    let setup = format!("set {lock} 0 0 1\r\nx\r\nset {data} 0 0 3\r\nold\r\n");
    rig.exchange(0, id, setup.as_bytes(), &mut Vec::new());
    let writes = format!("set {data} 0 0 3 noreply\r\nnew\r\ndelete {lock} noreply\r\n");
    rig.workers[0].clients.receive(id, writes.as_bytes());
    // The delete runs, and the set waits in the mailbox of a shard that is held.
    let shared = rig.shared.clone();
    let held = shared.hub.claim(1);
    rig.step(0, |_, _| {});
    drop(held);
    crate::worker::Worker::drain(&mut rig.workers);
    let mut turns = [0, 1].map(|shard| shared.hub.claim(shard).unwrap());
    let stores = turns.iter_mut().flat_map(|turn| turn.shard().stores()).collect();
    let mut next = Cache(vec![parse(&saved(stores, &MasterKeys::default()), true).unwrap()]);
    assert_eq!((next.get(&lock), next.get(&data)), (None, Some(b"new".to_vec())));
}

//! What this release sends and saves, which later ones must go on reading.

use crate::config::Config;
use crate::protocol::Invalidation;
use crate::protocol::region::{Change, Copy, Header, Message, Record, Records, Section, Ttl};
use crate::region::saved::Saved;

/// It must never be made again.
const MESSAGE: &[u8] = include_bytes!("../../../tests/fixtures/version-1.message");

#[test]
fn a_version_1_message_reads_as_it_was_written() {
    let header = Header {
        is_last: true,
        origin: 0xa1,
        node: 0xb2,
        sequence: 3,
        position: 7,
        clock: 99,
        pause_micros: 4000,
        since_micros: 9000,
        until_micros: 100,
    };
    let red = Invalidation::of_tag(b"red").unwrap();
    let tags = &red.hash.to_le_bytes();
    let copy = Copy {
        value: b"hello",
        flags: 5,
        ttl: Ttl(60),
        tags,
        is_stale: true,
        has_base64_key: false,
    };
    let changes = [
        (&b"s:a"[..], Change::Put(copy)),
        (b"s:a", Change::Touch(Ttl::NEVER)),
        (b"db:a", Change::Delete),
        (b"db:b", Change::Stale(None)),
        (b"", Change::Flush(red)),
        (b"", Change::Reset),
    ];
    let records =
        Vec::from_iter(changes.into_iter().zip(16..).map(|((key, change), version)| Record {
            version,
            key,
            change,
        }));
    let parsed = Message::parse(MESSAGE).unwrap();
    let [Section { tenant: b"shop", age_secs: 2, records: found }] = &parsed.sections[..] else {
        panic!("{parsed:?}")
    };
    assert_eq!((parsed.header, found.clone().collect()), (header, records.clone()));

    let (mut message, mut bytes) = (header.encode(), Vec::new());
    records.iter().for_each(|it| it.push(&mut bytes));
    Section { tenant: b"shop", age_secs: 2, records: Records(&bytes) }.push(&mut message);
    assert_eq!(message, MESSAGE);
    message[3] = 2;
    assert_eq!(Message::parse(&message), None);
}

#[test]
fn a_saved_place_holds_only_for_the_rules_that_were_followed() {
    let settings = |flags: &str| {
        let flags = format!("--region-bus eu=a --region-bus us=b {flags}");
        Config::from_args(flags.split(' ')).unwrap().regions.unwrap()
    };
    let saved =
        Saved::new(&settings("--region eu --replicate a=copies --replicate b=deletes")).encode();
    let holds = |flags| Saved::decode(&saved, &settings(flags)).is_some();
    assert!(holds("--region eu --replicate b=deletes"));
    assert!(!holds("--region eu --replicate b=copies"));
    assert!(!holds("--region eu --replicate c=deletes"));
    assert!(!holds("--region us --replicate b=deletes"));
}

//! A message from a bus is taken whole or not at all, and what is taken has one spelling.

use corecache::internal::protocol::region::{Message, Records, Section};

pub fn region_message(data: &[u8]) {
    let Some(Message { header, sections }) = Message::parse(data) else { return };
    let mut again = header.encode();
    for section in sections {
        let mut records = Vec::new();
        for record in section.records.clone() {
            assert!(record.key.len() <= 250 && record.version <= header.clock);
            record.push(&mut records);
        }
        Section { records: Records(&records), ..section }.push(&mut again);
    }
    assert_eq!(again, data);
}

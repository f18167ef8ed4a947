//! The load engine's values for a blocking client, so that each can check what the other wrote.

use crate::bench::replay::ValueFormat;
use crate::bench::workload::{KeyFormat, STAMP_BYTES, ValueSizes, Values};

pub struct Stamped {
    keys: KeyFormat,
    values: Values,
}

impl Stamped {
    pub fn new(key_bytes: u8, value_bytes: u32) -> Self {
        Self {
            keys: KeyFormat::new(key_bytes),
            values: Values::new(ValueSizes::fixed(value_bytes)),
        }
    }
}

impl ValueFormat for Stamped {
    fn write(&self, key: &[u8], length: usize, out: &mut Vec<u8>) {
        let (key, _) = self.keys.read(key).expect("only numbered keys are written");
        self.values.write(key, length, 0, out);
    }

    fn is_intact(&mut self, key: &[u8], value: &[u8]) -> bool {
        let (stamp, body) = value.split_at(value.len().min(STAMP_BYTES));
        self.keys.read(key).is_some_and(|(key, _)| {
            let mut check = self.values.begin_check(key, value.len(), stamp);
            self.values.continue_check(&mut check, body);
            check.intact
        })
    }
}

//! What a connection costs while it does nothing.

use super::lab::{DAY_S, Lab, TIMEOUT};
use crate::bench::error::Error;
use crate::bench::load::connect::raise_file_limit;
use crate::bench::replay::Client;
use crate::bench::table::{Row, Table};

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let count: u32 = if lab.quick { 200 } else { 10_000 };
    let files = u64::from(count) + 100;
    raise_file_limit();
    let flags = ["-c".into(), files.to_string()];
    let results = lab.run_with(&flags, "idle connections", 64, |_, server| {
        let connect = |_| {
            let mut client = Client::connect(&server.address.to_string(), TIMEOUT)?;
            client.store("set", b"key", 100, DAY_S)?;
            client.settle().map(|()| client)
        };
        // The first requests touch memory that all connections share.
        let _early = (0..16).map(connect).collect::<Result<Vec<_>, _>>()?;
        let before = server.peak_memory()?;
        let _idle = (0..count).map(connect).collect::<Result<Vec<_>, _>>()?;
        Ok((server.peak_memory()? - before) as f64 / f64::from(count))
    })?;
    let row = Row::new(count.to_string()).each("resident bytes each", 0, &results, |&bytes| bytes);
    let notes = vec!["Each connection stores one value and then stays open.".into()];
    Ok(Table { title: "Idle connections", heading: "connections", rows: vec![row], notes })
}

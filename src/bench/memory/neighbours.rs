//! How long one tenant's largest writes hold up another tenant's reads.

use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use super::lab::{DAY_S, Lab, THREADS, TIMEOUT};
use crate::bench::error::Error;
use crate::bench::numbered::keys;
use crate::bench::replay::Client;
use crate::bench::table::{Row, Table};
use crate::client::wire::Login;

const SMALL_BYTES: u32 = 30;
const LARGE_WRITES: u32 = 3;
/// So many that every shard has one.
const READ_KEYS: u32 = 16;

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let (quota_mib, large_bytes) = if lab.quick { (8, 2_000_000) } else { (128, 24_000_000) };
    let tenant = |name, mib| format!("[tenants.{name}]\nmemory = {mib}\npassword = 'p'\n");
    let mut file = tempfile::NamedTempFile::new().map_err(Error::system("make a tenants file"))?;
    let text = tenant("writer", quota_mib) + &tenant("reader", 8);
    file.write_all(text.as_bytes()).map_err(Error::system("write a tenants file"))?;
    let flags =
        [format!("--tenants={}", file.path().display()), format!("-I{}", large_bytes + 999)];
    let waits = lab.run_own(&flags, "tenants", quota_mib + 8, |_, server| {
        let log_in = |name| {
            let login = Login::new(name, b"p").map_err(|error| Error::Usage(error.to_string()))?;
            let mut client = Client::connect(&server.address.to_string(), TIMEOUT)?;
            client.log_in(&login).map(|()| client)
        };
        let (mut writer, mut reader, key) = (log_in("writer")?, log_in("reader")?, keys(12));
        let small_items = (quota_mib << 20) / (SMALL_BYTES + 12);
        (0..small_items).try_for_each(|it| writer.store("set", &key(it), SMALL_BYTES, DAY_S))?;
        writer.settle()?;
        let read_keys: Vec<_> = (0..READ_KEYS).map(&key).collect();
        thread::scope(|scope| {
            let writes = scope.spawn(|| {
                let large = |it: u32| writer.store("set", &[b'a' + it as u8], large_bytes, DAY_S);
                (0..LARGE_WRITES).try_for_each(large).and_then(|()| writer.settle())
            });
            let mut waits = Vec::new();
            while waits.is_empty() || !writes.is_finished() {
                let start = Instant::now();
                reader.get(&read_keys)?;
                waits.push(start.elapsed());
                thread::sleep(Duration::from_micros(500));
            }
            writes.join().expect("the writer does not panic").map(|()| waits)
        })
    })?;
    let longest = waits.iter().max().copied().unwrap_or_default();
    let row = Row::new(format!("{LARGE_WRITES} of {large_bytes} bytes"))
        .figure("reads", 0, waits.len() as f64)
        .figure("longest read, ms", 2, longest.as_secs_f64() * 1e3);
    let notes = vec![format!(
        "With `-t {THREADS}`, one tenant writes into {quota_mib} MiB of {SMALL_BYTES}-byte values \
         while another reads."
    )];
    Ok(Table { title: "Tenants", heading: "writes", rows: vec![row], notes })
}

//! What the disk gives with no server in the way.

use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::bench::error::Quoted;

const BLOCK_BYTES: u64 = 4096;

pub fn is_installed() -> bool {
    Command::new("fio").arg("--version").output().is_ok()
}

/// Random direct reads a second, from the first `bytes` of `file`.
pub fn random_reads(file: &Path, bytes: u64, depth: u32, duration: Duration) -> io::Result<f64> {
    // fio takes a size of 0 for the whole file.
    if bytes < BLOCK_BYTES {
        return Err(io::Error::other("nothing is on flash"));
    }
    let output = Command::new("fio")
        .args(["--readonly", "--output-format=json", "--name=flash", "--allow_file_create=0"])
        .args(["--direct=1", "--ioengine=io_uring", "--rw=randread", "--norandommap"])
        .arg(format!("--filename={}", file.display()))
        .args([format!("--bs={BLOCK_BYTES}"), format!("--size={bytes}")])
        .args([format!("--iodepth={depth}"), "--randrepeat=0".into()])
        .args(["--time_based".into(), format!("--runtime={}ms", duration.as_millis())])
        .output()?;
    let report = serde_json::from_slice::<serde_json::Value>(&output.stdout).ok();
    let rate = report.and_then(|report| report["jobs"][0]["read"]["iops"].as_f64());
    rate.filter(|_| output.status.success()).ok_or_else(|| {
        io::Error::other(format!("{}, saying {}", output.status, Quoted::new(&output.stderr)))
    })
}

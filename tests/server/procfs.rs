//! What the kernel reports about a server process.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

/// The fields of one `status` file.
pub struct Status(HashMap<String, String>);

impl Status {
    /// The thread that calls this.
    pub fn own() -> Self {
        Self::read("/proc/thread-self/status").expect("/proc is mounted")
    }

    fn read(path: impl AsRef<Path>) -> Option<Self> {
        let text = fs::read_to_string(path).ok()?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Some(Self(fields.map(|(name, value)| (name.to_owned(), value.trim().to_owned())).collect()))
    }

    pub fn name(&self) -> &str {
        &self.0["Name"]
    }

    /// The numbers in a field such as `Uid`, without any unit.
    pub fn numbers(&self, field: &str) -> Vec<usize> {
        self.0[field].split_whitespace().filter_map(|word| word.parse().ok()).collect()
    }

    pub fn allowed_cpus(&self) -> Vec<usize> {
        let expand = |range: &str| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            first.parse::<usize>().unwrap()..=last.parse().unwrap()
        };
        self.0["Cpus_allowed_list"].split(',').flat_map(expand).collect()
    }
}

pub fn threads(pid: u32) -> Vec<Status> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).expect("a live process");
    // A thread may exit between the listing and the read.
    tasks.filter_map(|task| Status::read(task.ok()?.path().join("status"))).collect()
}

pub fn peak_resident_bytes(pid: u32) -> usize {
    let status = Status::read(format!("/proc/{pid}/status")).expect("a live process");
    status.numbers("VmHWM")[0] * 1024
}

/// How often the process's threads have gone to sleep.
pub fn sleeps(pid: u32) -> usize {
    let of_thread = |thread: &Status| thread.numbers("voluntary_ctxt_switches")[0];
    threads(pid).iter().map(of_thread).sum()
}

/// User and system time, in hundredths of a second.
pub fn cpu_ticks(pid: u32) -> usize {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("a live process");
    let (_, after_name) = stat.rsplit_once(") ").expect("a name in parentheses");
    let user_and_system = after_name.split(' ').skip(11).take(2);
    user_and_system.map(|ticks| ticks.parse::<usize>().unwrap()).sum()
}

pub fn resident_bytes(pid: u32) -> usize {
    threads(pid)[0].numbers("VmRSS")[0] * 1024
}

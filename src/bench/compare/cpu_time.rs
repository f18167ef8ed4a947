//! Where CPU time went, by the kernel's accounts.

use std::time::Duration;
use std::{fs, io, process};

use super::placement::Placement;
use crate::bench::error::Error;

/// Clock ticks so far. Only the difference of two means anything.
pub struct Snapshot {
    server: i64,
    /// User time alone, since kernels differ in whom they charge for network processing.
    others: i64,
}

impl Snapshot {
    pub fn take(server_id: u32, placement: &Placement) -> Result<Self, Error> {
        let (server_user, server_system) = read(&format!("/proc/{server_id}/stat"), process_ticks)?;
        let (own_user, _) = read(&format!("/proc/{}/stat", process::id()), process_ticks)?;
        let is_ours =
            |cpu| placement.server_cpus.contains(cpu) || placement.load_cpus.contains(cpu);
        let all = read("/proc/stat", |stat| Some(user_and_stolen_ticks(stat, is_ours)))?;
        Ok(Self { server: server_user + server_system, others: all - server_user - own_user })
    }

    /// User and system time of all the server's threads.
    pub fn server_since(&self, earlier: &Self) -> Duration {
        to_duration(self.server - earlier.server)
    }

    /// What other processes and the hypervisor took from the CPUs of server and load.
    pub fn others_since(&self, earlier: &Self) -> Duration {
        to_duration(self.others - earlier.others)
    }
}

fn to_duration(ticks: i64) -> Duration {
    Duration::from_secs_f64(ticks.max(0) as f64 / rustix::param::clock_ticks_per_second() as f64)
}

fn read<T>(path: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T, Error> {
    fs::read_to_string(path)
        .and_then(|text| parse(&text).ok_or(io::ErrorKind::InvalidData.into()))
        .map_err(Error::system(format!("read {path}")))
}

/// User and system ticks.
fn process_ticks(stat: &str) -> Option<(i64, i64)> {
    // The name may hold anything, so fields count from its end: utime is the twelfth after it.
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
    let mut next = || fields.next()?.parse().ok();
    Some((next()?, next()?))
}

fn user_and_stolen_ticks(stat: &str, is_ours: impl Fn(usize) -> bool) -> i64 {
    let of_line = |line: &str| {
        let (cpu, fields) = line.strip_prefix("cpu")?.split_once(' ')?;
        let ticks: Vec<i64> = fields.split(' ').filter_map(|field| field.parse().ok()).collect();
        let &[user, nice, _, _, _, _, _, stolen] = ticks.first_chunk()?;
        is_ours(cpu.parse().ok()?).then_some(user + nice + stolen)
    };
    stat.lines().filter_map(of_line).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_read_whatever_its_name() {
        let stat = "42 (a) b) S 1 42 42 0 -1 4194560 900 0 0 0 120 305 7 9 20 0 6";
        assert_eq!(process_ticks(stat), Some((120, 305)));
    }

    #[test]
    fn only_our_cpus_count() {
        let stat = "cpu  9 9 9 9 9 9 9 9\ncpu0 5 5 5 5 5 5 5 5\ncpu1 100 20 7 7 7 7 7 3 0 0\n";
        assert_eq!(user_and_stolen_ticks(stat, |cpu| cpu == 1), 123);
    }
}

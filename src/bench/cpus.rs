//! Lists of CPUs, and pinning to them.

use std::str::FromStr;
use std::{fmt, fs, io};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// One or more CPUs, written as `0,2-3`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Cpus(Vec<usize>);

impl Cpus {
    pub fn new(cpus: impl IntoIterator<Item = usize>) -> Option<Self> {
        let mut cpus: Vec<usize> = cpus.into_iter().collect();
        cpus.sort_unstable();
        cpus.dedup();
        (*cpus.last()? < CpuSet::MAX_CPU).then_some(Self(cpus))
    }

    /// The CPUs that this thread may run on.
    pub fn allowed() -> io::Result<Self> {
        let set = sched_getaffinity(None)?;
        Self::new((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)))
            .ok_or_else(|| io::Error::other("the affinity mask is empty"))
    }

    pub fn as_slice(&self) -> &[usize] {
        &self.0
    }

    pub fn contains(&self, cpu: usize) -> bool {
        self.0.contains(&cpu)
    }

    /// Whether `cpu` is a hardware thread of the same core as one of these.
    pub fn shares_core_with(&self, cpu: usize) -> bool {
        let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        fs::read_to_string(path)
            .ok()
            .and_then(|list| list.trim().parse::<Self>().ok())
            .is_some_and(|siblings| siblings.0.iter().any(|&sibling| self.contains(sibling)))
    }

    /// Pins the calling thread to the `turn`-th of these CPUs, counting round and round.
    pub fn pin_to_one(&self, turn: usize) -> io::Result<()> {
        let cpu = self.0[turn % self.0.len()];
        Ok(sched_setaffinity(None, &Self(vec![cpu]).mask())?)
    }

    /// Lets the calling thread run on any of these CPUs, and no other.
    pub fn confine_thread(&self) -> io::Result<()> {
        Ok(sched_setaffinity(None, &self.mask())?)
    }

    pub fn mask(&self) -> CpuSet {
        let mut mask = CpuSet::new();
        self.0.iter().for_each(|&cpu| mask.set(cpu));
        mask
    }
}

impl FromStr for Cpus {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse_range = |part: &str| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last && last < CpuSet::MAX_CPU).then_some(first..=last)
        };
        let ranges: Option<Vec<_>> = text.split(',').map(parse_range).collect();
        ranges
            .and_then(|ranges| Self::new(ranges.into_iter().flatten()))
            .ok_or("expected a list of CPUs such as 0,2-3")
    }
}

impl fmt::Display for Cpus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cpus: Vec<String> = self.0.iter().map(usize::to_string).collect();
        f.write_str(&cpus.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_take_single_cpus_and_ranges() {
        assert_eq!("4,0-2,1".parse(), Ok(Cpus(vec![0, 1, 2, 4])));
        for bad in ["", "1,", "3-1", "x", "0-99999999999"] {
            assert!(bad.parse::<Cpus>().is_err(), "{bad}");
        }
    }
}

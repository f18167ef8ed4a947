//! Which CPUs the servers get, and which the load.

use crate::bench::cpus::Cpus;
use crate::bench::error::Error;

/// Enough to saturate a server core several times over.
const DEFAULT_LOAD_CPUS: usize = 3;

#[derive(Clone, PartialEq, serde::Serialize)]
pub struct Placement {
    pub server_cpus: Cpus,
    pub load_cpus: Cpus,
}

impl Placement {
    pub fn choose(server: Option<&Cpus>, load: Option<&Cpus>) -> Result<Self, Error> {
        let allowed = Cpus::allowed().map_err(Error::system("read the CPU affinity"))?;
        let mut named = server.into_iter().chain(load).flat_map(Cpus::as_slice);
        if let Some(cpu) = named.find(|&&cpu| !allowed.contains(cpu)) {
            let problem = format!("CPU {cpu} is not among those available: {allowed}");
            return Err(Error::Usage(problem));
        }
        let all = || allowed.as_slice().iter().copied();

        let not_for_load = all().filter(|&cpu| !load.is_some_and(|load| load.contains(cpu)));
        let server_cpus = server
            .cloned()
            .or_else(|| Cpus::new(not_for_load.take(1)))
            .unwrap_or_else(|| allowed.clone());

        let free = || all().rev().filter(|&cpu| !server_cpus.contains(cpu));
        let on_other_cores = free().filter(|&cpu| !server_cpus.shares_core_with(cpu));
        let load_cpus = load
            .cloned()
            .or_else(|| Cpus::new(on_other_cores.take(DEFAULT_LOAD_CPUS)))
            .or_else(|| Cpus::new(free().take(DEFAULT_LOAD_CPUS)))
            .unwrap_or_else(|| allowed.clone());
        Ok(Self { server_cpus, load_cpus })
    }

    /// Two CPUs for the server and the load together, or one if there is no other.
    pub fn shared(&self) -> Self {
        let mut cpus = self.server_cpus.as_slice().iter().chain(self.load_cpus.as_slice()).copied();
        let first = cpus.next();
        let second = cpus.find(|&cpu| Some(cpu) != first);
        let both = Cpus::new(first.into_iter().chain(second)).expect("a list is never empty");
        Self { server_cpus: both.clone(), load_cpus: both }
    }

    /// Whether the load competes with the server for a CPU.
    pub fn is_shared(&self) -> bool {
        let mut load_cpus = self.load_cpus.as_slice().iter();
        load_cpus.any(|&cpu| self.server_cpus.contains(cpu))
    }
}

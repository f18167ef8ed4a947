//! The process's limits: open files, locked memory for `-k`, and core dumps for `-r`.

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{
    DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit,
};

use crate::cgroup::Cgroups;
use crate::config::{Config, Process};
use crate::{admin, fleet, region};

/// Rings and doorbells.
const FILES_PER_CORE: usize = 11;
/// On each core: the socket, and its copies during the start.
const FILES_PER_LISTENER: usize = 3;
const FILES_OTHER: usize = 32;

fn files_needed(config: &Config) -> u64 {
    let shared_listeners = config.listeners.iter().filter(|listener| listener.core.is_none());
    let files_per_core = FILES_PER_CORE + (shared_listeners.count() + 1) * FILES_PER_LISTENER;
    let other_files = FILES_OTHER
        + config.metrics.map_or(0, |_| admin::FILES)
        + config.fleet.as_ref().map_or(0, |_| fleet::FILES)
        + config.regions.as_ref().map_or(0, region::files);
    (config.connections_max + config.threads * files_per_core + other_files) as u64
}

/// The limit, if it is too low.
pub fn too_few_files(config: &Config) -> Option<u64> {
    getrlimit(Resource::Nofile).current.filter(|&limit| limit < files_needed(config))
}

/// The line to log if the server could outgrow the machine or its control group.
pub fn memory_warning(config: &Config) -> Option<String> {
    let machine = rustix::system::sysinfo();
    let machine_mib = (u128::from(machine.totalram) * u128::from(machine.mem_unit)) >> 20;
    let memory_mib = config.memory_bytes >> 20;
    if memory_mib as u128 > machine_mib {
        return Some(format!(
            "-m {memory_mib} is more than the machine's {machine_mib} MiB of memory; \
             the kernel may kill the server as it fills"
        ));
    }
    Cgroups::own().memory_warning(config.memory_bytes, config.buffer_bytes)
}

/// Before the server starts, since `-u` gives up the right to raise a hard limit.
pub fn raise(config: &Config) -> Result<(), &'static str> {
    let process = &config.process;
    if too_few_files(config).is_some() {
        let (wanted, hard) = (files_needed(config), getrlimit(Resource::Nofile).maximum);
        // Only root may raise the hard limit.
        let _ = [hard.map(|it| it.max(wanted)), hard].into_iter().any(|maximum| {
            let current = Some(wanted.min(maximum.unwrap_or(wanted)));
            setrlimit(Resource::Nofile, Rlimit { current, maximum }).is_ok()
        });
    }
    if process.locks_memory {
        maximize(Resource::Memlock);
    }
    if process.dumps_core && maximize(Resource::Core) == Some(0) {
        return Err("-r: the hard limit on core dumps is 0, and this user cannot raise it");
    }
    Ok(())
}

/// Once the server has its memory and its user.
pub fn apply(process: &Process) {
    // A change of user turns core dumps off.
    if process.dumps_core
        && let Err(error) = set_dumpable_behavior(DumpableBehavior::Dumpable)
    {
        log::warn!("-r: cannot allow core dumps: {error}");
    }
    if process.locks_memory {
        // On fault, because far more addresses are reserved than -m lets be touched.
        let mut flags = MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT;
        // Under a limit, locking what is yet to come would make an allocation fail some day.
        flags.set(MlockAllFlags::FUTURE, getrlimit(Resource::Memlock).current.is_none());
        if let Err(error) = mlockall(flags) {
            log::warn!("-k: memory is not locked, which needs `ulimit -l unlimited`: {error}");
        }
    }
}

/// Returns the limit now in force, where `None` is unlimited.
fn maximize(resource: Resource) -> Option<u64> {
    let _ = [None, getrlimit(resource).maximum]
        .into_iter()
        .any(|limit| setrlimit(resource, Rlimit { current: limit, maximum: limit }).is_ok());
    getrlimit(resource).current
}

//! Thread count, pinning, and CPU use at rest.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use crate::procfs::{self, Status};
use crate::support::data::key_on_each_shard;
use crate::support::driver::{Driver, skip};
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

crate::on_each_driver!(
    the_thread_count_follows_the_affinity_mask,
    workers_that_fill_the_mask_are_pinned,
    other_workers_are_left_to_the_scheduler,
    a_cpu_list_pins_one_worker_to_each,
    an_idle_server_sleeps,
    a_crowded_thread_lets_go_of_its_cpu_unless_that_was_chosen,
    threads_far_beyond_the_cpus_get_no_clients,
);

/// Up to two of the CPUs that this test may use.
fn some_cpus() -> Vec<usize> {
    Status::own().allowed_cpus().into_iter().take(2).collect()
}

/// Starts a server whose affinity mask is `cpus`, as `taskset` or a container would.
#[allow(unsafe_code)]
fn start_within(cpus: &[usize], driver: Driver, flags: &str) -> Server {
    // SAFETY: cpu_set_t is an array of integers, and all zeroes is the empty set.
    let mut mask: libc::cpu_set_t = unsafe { mem::zeroed() };
    for &cpu in cpus {
        // SAFETY: CPU_SET only sets a bit, and its indexing is bounds-checked.
        unsafe { libc::CPU_SET(cpu, &mut mask) };
    }
    let restrict = move || {
        // SAFETY: the pointer and the size describe `mask`.
        match unsafe { libc::sched_setaffinity(0, size_of_val(&mask), &mask) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    let mut command = corecache(&format!("--io {} {flags}", driver.name()));
    // SAFETY: `restrict` makes one system call and neither allocates nor locks.
    unsafe { command.pre_exec(restrict) };
    Server::spawn(&mut command)
}

/// The CPUs that each worker may run on, in the order of their names.
fn worker_cpus(server: &Server) -> Vec<Vec<usize>> {
    let mut workers = BTreeMap::new();
    for thread in procfs::threads(server.process.pid()) {
        if let Some(Ok(index)) = thread.name().strip_prefix("core-").map(str::parse::<usize>) {
            // A helper thread inherits its worker's name. The worker is older, so listed first.
            workers.entry(index).or_insert(thread.allowed_cpus());
        }
    }
    workers.into_values().collect()
}

fn one_each(cpus: &[usize]) -> Vec<Vec<usize>> {
    cpus.iter().map(|&cpu| vec![cpu]).collect()
}

fn the_thread_count_follows_the_affinity_mask(driver: Driver) {
    let server = start_within(&some_cpus()[..1], driver, "");
    assert_eq!(server.connect().stat("threads"), 1);
}

fn workers_that_fill_the_mask_are_pinned(driver: Driver) {
    let cpus = some_cpus();
    let server = start_within(&cpus, driver, &format!("-t {}", cpus.len()));
    assert_eq!(worker_cpus(&server), one_each(&cpus));
}

fn other_workers_are_left_to_the_scheduler(driver: Driver) {
    let cpus = some_cpus();
    for (threads, flags) in [(1, ""), (cpus.len() + 1, ""), (cpus.len(), "--no-pin")] {
        let server = start_within(&cpus, driver, &format!("-t {threads} {flags}"));
        assert_eq!(worker_cpus(&server), vec![cpus.clone(); threads], "-t {threads} {flags}");
    }
}

fn a_cpu_list_pins_one_worker_to_each(driver: Driver) {
    let cpus = some_cpus();
    for chosen in [&cpus[..], &cpus[cpus.len() - 1..]] {
        let list: Vec<_> = chosen.iter().map(usize::to_string).collect();
        let server = start_within(&cpus, driver, &format!("--cpus {}", list.join(",")));
        assert_eq!(worker_cpus(&server), one_each(chosen));
    }
}

fn an_idle_server_sleeps(driver: Driver) {
    const THREADS: usize = 4;
    let server = Server::with_threads(driver, THREADS);
    let mut client = server.connect();
    for key in key_on_each_shard("k", THREADS) {
        client.check(format!("ms {key} 1 T100\r\na\r\n"), "HD\r\n");
    }
    server.connect().send("set abandoned 0 0 5\r\n");
    thread::sleep(Duration::from_millis(200));

    let pid = server.process.pid();
    let (started, ticks, sleeps) = (Instant::now(), procfs::cpu_ticks(pid), procfs::sleeps(pid));
    thread::sleep(Duration::from_secs(1));
    let ticks = procfs::cpu_ticks(pid) - ticks;
    let sleeps = procfs::sleeps(pid).saturating_sub(sleeps);
    let seconds = started.elapsed().as_secs() as usize;
    // Spinning shows in the ticks, and polling on a short timer in the wake-ups.
    assert!(ticks <= seconds, "{ticks} CPU ticks in {seconds} s");
    assert!(sleeps <= 50 * THREADS * seconds, "{sleeps} wake-ups in {seconds} s");
    client.check("mg absent\r\n", "EN\r\n");
}

fn a_crowded_thread_lets_go_of_its_cpu_unless_that_was_chosen(driver: Driver) {
    let cpus = some_cpus();
    if cpus.len() < 2 || !std::path::Path::new("/proc/self/schedstat").exists() {
        return skip("it needs two CPUs, and a kernel that counts waits");
    }
    let chosen = start_within(&cpus, driver, &format!("--cpus {},{}", cpus[0], cpus[1]));
    let (default, is_done) = (start_within(&cpus, driver, "-t 2"), AtomicBool::new(false));
    thread::scope(|scope| {
        for server in [&chosen, &default, &chosen, &default] {
            let (mut client, is_done, cpus) = (server.connect(), &is_done, &cpus);
            scope.spawn(move || {
                let mut set = rustix::thread::CpuSet::new();
                cpus.iter().for_each(|&cpu| set.set(cpu));
                rustix::thread::sched_setaffinity(None, &set).unwrap();
                for _ in (0..100_000).take_while(|_| !is_done.load(SeqCst)) {
                    client.check("mg k\r\n".repeat(500), "EN\r\n".repeat(500));
                }
            });
        }
        let _stop = StopOnDrop(&is_done);
        wait_until("a thread has let go", || worker_cpus(&default).contains(&cpus));
    });
    assert_eq!(worker_cpus(&chosen), one_each(&cpus));
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn threads_far_beyond_the_cpus_get_no_clients(driver: Driver) {
    let server = start_within(&some_cpus()[..1], driver, "-t 12");
    let mut clients: Vec<_> = (0..24).map(|_| server.connect()).collect();
    for (client, key) in clients.iter_mut().zip(key_on_each_shard("k", 12).iter().cycle()) {
        client.set(key, "v");
    }
    let shards = clients[0].stats("stats shards");
    let of_cores =
        |name| (0..12).map(|core| shards[&format!("{core}:{name}")].as_str()).collect::<Vec<_>>();
    assert_eq!((&of_cores("connections")[4..], of_cores("items")), (&["0"; 8][..], vec!["1"; 12]));
}

//! The system calls that the standard library lacks. Those that rustix lacks too are unsafe.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::mem::zeroed;
use std::os::fd::OwnedFd;
use std::time::Duration;
use std::{io, ptr};

use rustix::event::{EventfdFlags, eventfd};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

pub const CPUS_MAX: usize = CpuSet::MAX_CPU;

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Never steps, and unlike `Instant` keeps counting while the machine is suspended.
pub fn time_since_boot() -> Duration {
    read_clock(ClockId::Boottime)
}

pub fn thread_cpu_time() -> Duration {
    read_clock(ClockId::ThreadCPUTime)
}

#[inline]
fn read_clock(id: ClockId) -> Duration {
    let time = clock_gettime(id);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The process's user and system time.
pub fn cpu_time() -> (Duration, Duration) {
    // SAFETY: zeros are a valid `rusage`, and the pointer is valid.
    let usage = unsafe {
        let mut usage: libc::rusage = zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_utime), duration(usage.ru_stime))
}

/// The CPUs in the calling thread's affinity mask.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    let set = sched_getaffinity(None)?;
    Ok((0..CPUS_MAX).filter(|&cpu| set.is_set(cpu)).collect())
}

pub fn allow_cpus(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}

pub fn pin_thread(cpu: usize) -> io::Result<()> {
    match core_affinity::set_for_current(core_affinity::CoreId { id: cpu }) {
        true => Ok(()),
        false => Err(io::Error::last_os_error()),
    }
}

/// Asks for this thread's turns on a shared CPU to be short, which also makes them come sooner. Its
/// share stays the same. Kernels before 6.12 ignore it.
pub fn shorten_turns(turn: Duration) {
    let size = size_of::<libc::sched_attr>();
    // SAFETY: zeros are a valid `sched_attr`, and both calls get one of the stated size.
    unsafe {
        let mut attributes: libc::sched_attr = zeroed();
        let is_read = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0;
        if is_read && attributes.sched_policy == libc::SCHED_OTHER as u32 {
            attributes.sched_runtime = turn.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

pub fn event_fd() -> io::Result<OwnedFd> {
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Takes on a user's identity and primary group for good.
pub fn become_user(name: &str) -> io::Result<()> {
    let name = CString::new(name)?;
    let mut buffer = vec![0; 16 << 10];
    let mut found = ptr::null_mut();
    // SAFETY: zeros are a valid `passwd`, all pointers are valid, and the length is the buffer's.
    unsafe {
        let mut user: libc::passwd = zeroed();
        libc::getpwnam_r(name.as_ptr(), &mut user, buffer.as_mut_ptr(), buffer.len(), &mut found);
        if found.is_null() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "no such user"));
        }
        // A user namespace may forbid this one, and then has no groups to drop.
        if let Err(error) = check(libc::setgroups(0, ptr::null()))
            && error.raw_os_error() != Some(libc::EPERM)
        {
            return Err(error);
        }
        check(libc::setgid(user.pw_gid))?;
        check(libc::setuid(user.pw_uid)).map(drop)
    }
}

/// Returns the child's ID in the parent, and `None` in the child. Must come before any thread is
/// started.
pub fn fork() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("a thread is running already"));
    }
    // SAFETY: with one thread, the child inherits no lock that is held and no half-made change.
    check(unsafe { libc::fork() }).map(Pid::from_raw)
}

/// Signals that are waited for rather than handled.
pub struct Signals(libc::sigset_t);

impl Signals {
    /// Must come before any thread is started, so that all inherit the mask.
    pub fn block(signals: &[libc::c_int]) -> Self {
        // SAFETY: the set is initialized by `sigemptyset`, and all pointers are valid.
        unsafe {
            let mut set = zeroed();
            libc::sigemptyset(&mut set);
            for &signal in signals {
                libc::sigaddset(&mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            Self(set)
        }
    }

    pub fn wait(&self) -> libc::c_int {
        let mut signal = 0;
        // SAFETY: both pointers are valid.
        unsafe { libc::sigwait(&self.0, &mut signal) };
        signal
    }
}

/// Makes a socket's reads end and its writes fail. The descriptor stays open.
pub fn shut_down(fd: i32) {
    // SAFETY: it takes no pointer, and frees no descriptor.
    unsafe { libc::shutdown(fd, libc::SHUT_RDWR) };
}

/// Whether a socket's peer has closed, also behind input that is still unread.
pub fn has_hung_up(fd: i32) -> bool {
    let mut socket = libc::pollfd { fd, events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: the pointer is to one valid entry.
    unsafe { libc::poll(&mut socket, 1, 0) > 0 }
}

/// Has long buffers mapped each by itself, so that they grow in place and leave nothing behind.
/// glibc would stop that as soon as it had seen one freed.
pub fn map_long_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Gives the system the free pages of the heap.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// For a descriptor that the process was started with, and that nothing else in it knows of.
pub fn adopt_inherited(fd: i32) -> io::Result<OwnedFd> {
    // SAFETY: it takes no pointer, and fails unless the descriptor is open.
    check(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    // SAFETY: it is open, and has no other owner.
    Ok(unsafe { std::os::fd::FromRawFd::from_raw_fd(fd) })
}

/// Whether a socket holds output that has not left yet, or input that has not been read.
pub fn has_queued_bytes(fd: i32) -> bool {
    const SIOCOUTQNSD: libc::Ioctl = 0x894b;
    // Input comes last, so that a request is seen if it arrived before the output had left.
    [SIOCOUTQNSD, libc::FIONREAD].into_iter().any(|queue| {
        let mut bytes: libc::c_int = 0;
        // SAFETY: either call writes one `int`, and the pointer is valid.
        unsafe { libc::ioctl(fd, queue, &mut bytes) == 0 && bytes > 0 }
    })
}

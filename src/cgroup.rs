//! The limits that the process's control groups set, in either version of the interface.

use std::fs;
use std::path::Path;

pub struct Cgroups<'a> {
    /// The text of `/proc/self/cgroup`.
    list: String,
    mount: &'a Path,
}

impl Cgroups<'_> {
    pub fn own() -> Self {
        let list = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self { list, mount: Path::new("/sys/fs/cgroup") }
    }

    pub fn has_cpu_quota(&self) -> bool {
        self.least("cpu.max", ("cpu", "cpu.cfs_quota_us")).is_some()
    }

    /// Version 1 has no word for unlimited, and gives a huge number.
    pub fn memory_limit_bytes(&self) -> Option<u64> {
        self.least("memory.max", ("memory", "memory.limit_in_bytes"))
    }

    /// Over the process's groups and all above them.
    fn least(&self, file: &str, (old_controller, old_file): (&str, &str)) -> Option<u64> {
        let groups = self.list.lines().filter_map(|line| line.splitn(3, ':').nth(2));
        let groups = groups.flat_map(|group| Path::new(group.trim_start_matches('/')).ancestors());
        let files = groups.flat_map(|group| {
            [
                self.mount.join(group).join(file),
                self.mount.join(old_controller).join(group).join(old_file),
            ]
        });
        let number = |file| fs::read_to_string(file).ok()?.split_whitespace().next()?.parse().ok();
        files.filter_map(number).min()
    }

    /// The line to log if the server could outgrow its group.
    pub fn memory_warning(&self, memory_bytes: usize, buffer_bytes: usize) -> Option<String> {
        let peak_bytes = (memory_bytes + memory_bytes / 20 + (16 << 20) + buffer_bytes) as u64;
        let limit_bytes = self.memory_limit_bytes().filter(|&limit| limit < peak_bytes)?;
        let [memory, peak, limit] =
            [memory_bytes as u64, peak_bytes, limit_bytes].map(|it| it >> 20);
        Some(format!(
            "-m {memory} can take up to {peak} MiB in all, but the cgroup allows {limit} MiB; \
             the kernel may kill the server"
        ))
    }
}

#[test]
fn limits_are_found_at_any_level_and_in_either_layout() {
    let mount = tempfile::tempdir().unwrap();
    let write = |file: &str, text: &str| {
        fs::create_dir_all(mount.path().join(file).parent().unwrap()).unwrap();
        fs::write(mount.path().join(file), text).unwrap();
    };
    let both = ["0::/pod/app\n", "4:cpu,cpuacct:/old\n5:memory:/old\n"]
        .map(|list| Cgroups { list: list.into(), mount: mount.path() });
    let found = |it: &Cgroups| (it.has_cpu_quota(), it.memory_warning(100 << 20, 32 << 20));
    write("pod/app/cpu.max", "max 100000\n");
    write("pod/app/memory.max", "max\n");
    write("cpu/old/cpu.cfs_quota_us", "-1\n");
    write("memory/old/memory.limit_in_bytes", "9223372036854771712\n");
    assert_eq!(both.each_ref().map(found), [(false, None), (false, None)]);
    write("pod/cpu.max", "50000 100000\n");
    write("pod/memory.max", "134217728\n");
    write("cpu/old/cpu.cfs_quota_us", "50000\n");
    write("memory/memory.limit_in_bytes", "134217728\n");
    let line = "-m 100 can take up to 153 MiB in all, but the cgroup allows 128 MiB; the kernel may kill the server";
    assert_eq!(both.each_ref().map(found), [(); 2].map(|()| (true, Some(line.into()))));
}

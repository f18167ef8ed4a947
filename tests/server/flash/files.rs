//! Which files a start takes, and which it leaves alone.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::{Site, await_disk, fill, hits};
use crate::support::server::refusal;

#[test]
fn the_file_is_private_and_locked_and_is_taken_again() {
    let site = Site::new();
    fs::write(site.path("f"), "").unwrap();
    let server = site.start("-t 2 -o ext_path=f:8m");
    let metadata = fs::metadata(site.path("f")).unwrap();
    assert_eq!((metadata.permissions().mode() & 0o777, metadata.len()), (0o600, 8 << 20));
    assert!(refusal(&mut site.command("-o ext_path=f:8m")).contains("another server uses it"));
    assert!(site.command("--check -o ext_path=f:8m").output().unwrap().status.success());
    drop(server);
    site.start("-t 2 -o ext_path=f:4m");
    assert_eq!(fs::metadata(site.path("f")).unwrap().len(), 4 << 20);
}

#[test]
fn a_start_waits_until_the_kernel_has_let_go_of_a_killed_servers_file() {
    let site = Site::new();
    let held = fs::File::create(site.path("f")).unwrap();
    held.lock().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            std::thread::sleep(std::time::Duration::from_millis(300));
            held.unlock().unwrap();
        });
        site.start("-t 1 -o ext_path=f:8m").connect().set("key", "value");
    });
}

#[test]
fn what_cannot_be_used_is_refused_and_nothing_is_changed() {
    let site = Site::new();
    fs::write(site.path("theirs"), [0; 5000]).unwrap();
    for (flags, cause) in [
        ("-o ext_path=new:8m,ext_path=theirs:8m", "not a corecache flash file"),
        ("-o ext_path=new:250t", "MiB free"),
        ("-o ext_path=.:8m", "neither a regular file nor a block device"),
        ("-o ext_path=absent/f:8m", "No such file"),
        ("-o ext_path=new:8m,ext_path=new:8m", "named twice"),
        ("-o ext_path=new:8m -e ./new", "also the memory file"),
        ("-o ext_path=new:4g,ext_path=tiny:1m", "no room for a segment"),
        ("-o ext_path=new:8", "end in m, g or t"),
        ("-o ext_path=new:8m:quick", "no bucket"),
        ("-o ext_path=new:8m --buffer-budget 8", "half as much again"),
        ("--flash-write-budget 1g", "needs -o ext_path"),
    ] {
        for check in ["", "--check"] {
            let line = refusal(&mut site.command(&format!("-t 2 {check} {flags}")));
            assert!(line.contains(cause), "{line}");
        }
    }
    assert_eq!(fs::read(site.path("theirs")).unwrap(), [0; 5000]);
    assert_eq!(fs::read_dir(&site.directory).unwrap().count(), 1);
}

#[test]
fn a_start_that_fails_at_a_later_path_removes_the_files_that_it_made() {
    let site = Site::new();
    let _running = site.start("-t 1 -o ext_path=used:8m");
    let line = refusal(&mut site.command("-t 1 -o ext_path=new:8m,ext_path=used:8m"));
    assert!(line.contains("another server uses it") && !site.path("new").exists(), "{line}");
}

#[test]
fn a_file_in_memory_works_too() {
    let mut site = Site::new();
    site.directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let server = site.start("-t 2 -I 64k -o ext_path=f:4m,ext_item_age=0");
    let mut client = server.connect();
    fill(&mut client, 0..100);
    await_disk(&mut client, 100);
    assert_eq!((hits(&mut client, 0..100), client.stat("get_extstore")), (100, 100));
}

/// A loop device over a file of the test's own.
struct LoopDevice(String);

impl LoopDevice {
    fn over(file: &Path) -> Self {
        let output = Command::new("losetup").args(["--find", "--show"]).arg(file).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self(String::from_utf8(output.stdout).unwrap().trim().into())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
#[ignore = "needs root and a free loop device"]
fn a_block_device_is_taken_only_if_blank_and_outlasts_a_stop() {
    let site = Site::with_flags("-t 2 -m 4 -I 64k -e cache");
    fs::write(site.path("image"), vec![0; 32 << 20]).unwrap();
    let device = LoopDevice::over(&site.path("image"));
    let flags = |size| format!("-o ext_path={}:{size}", device.0);
    let mark = |byte| fs::write(&device.0, [byte]).unwrap();
    mark(1);
    assert!(refusal(&mut site.command(&flags("32m"))).contains("holds other data"));
    mark(0);
    assert!(refusal(&mut site.command(&flags("33m"))).contains("it has only 32 MiB"));
    let server = site.start(&flags("32m"));
    fill(&mut server.connect(), 0..4000);
    assert!(refusal(&mut Site::new().command(&flags("32m"))).contains("busy"));
    let server = site.restart(server, &format!("-t 3 {}", flags("32m")));
    assert_eq!(hits(&mut server.connect(), 0..4000), 4000);
}

//! Partitions and packet loss between network namespaces. They need root, `ip` and `nft`.
//!
//! Even the bridge is in a namespace of its own, and none has a name. So the machine's network is
//! never touched, and nothing is left behind.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::{env, io, thread};

use rustix::thread::move_into_link_name_space;

use super::site::*;
use crate::support::driver::skip;
use crate::support::server::Server;
use crate::support::time::wait_until;

const HOSTS: usize = 3;

/// Its thread is on the bridge, and always reaches every host.
struct Lab {
    site: Site,
    hub: File,
    hosts: Vec<File>,
}

fn ip_of(host: usize) -> String {
    format!("10.77.0.{}", host + 1)
}

/// Moves this thread into it.
#[allow(unsafe_code)]
fn new_namespace() -> io::Result<File> {
    // SAFETY: it takes no pointers, and changes only this thread's network.
    if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
        return Err(io::Error::last_os_error());
    }
    File::open("/proc/thread-self/ns/net")
}

fn run(line: &str) {
    let (program, arguments) = line.split_once(' ').unwrap();
    let output = Command::new(program).args(arguments.split(' ')).output().expect(line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

fn in_lab(test: fn(Lab)) {
    let body = move || {
        let hub = match new_namespace() {
            Ok(hub) => hub,
            Err(error) => return skip(&format!("cannot make a network namespace: {error}")),
        };
        if ["ip", "nft"].iter().any(|tool| Command::new(tool).arg("-V").output().is_err()) {
            assert!(env::var_os("CI").is_none(), "CI may not skip: install iproute2 and nftables");
            return skip("it needs iproute2 and nftables");
        }
        test(Lab::build(hub));
    };
    let name = thread::current().name().unwrap_or_default().into();
    let outcome = thread::Builder::new().name(name).spawn(body).unwrap().join();
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

impl Lab {
    fn build(hub: File) -> Self {
        run("ip link add lan up type bridge");
        run("ip address add 10.77.0.254/24 dev lan");
        let hub_path = format!("/proc/{}/fd/{}", std::process::id(), hub.as_raw_fd());
        let add_host = |host| {
            let namespace = new_namespace().unwrap();
            run(&format!("ip link add eth0 type veth peer name host{host} netns {hub_path}"));
            run(&format!("ip address add {}/24 dev eth0", ip_of(host)));
            run("ip link set eth0 up");
            run("nft add table ip faults");
            run("nft add chain ip faults in { type filter hook input priority 0 ; }");
            move_into_link_name_space(hub.as_fd(), None).unwrap();
            run(&format!("ip link set host{host} master lan up"));
            namespace
        };
        Self { site: Site::new(), hosts: (0..HOSTS).map(add_host).collect(), hub }
    }

    fn on<T>(&self, host: usize, act: impl FnOnce() -> T) -> T {
        move_into_link_name_space(self.hosts[host].as_fd(), None).unwrap();
        let result = act();
        move_into_link_name_space(self.hub.as_fd(), None).unwrap();
        result
    }

    /// On the wildcard address, so that it has to tell clients another.
    fn start(&self, host: usize, flags: &str) -> Server {
        let (own, seed) = (ip_of(host), ip_of(0));
        let mut command = self.site.command(&format!(
            "-l 0.0.0.0 --cluster-listen {own}:7946 --cluster-seed {seed}:7946 --cluster-key-file key {flags}"
        ));
        let mut server = self.on(host, || Server::spawn(&mut command));
        server.address.set_ip(own.parse().unwrap());
        server
    }

    fn start_all(&self, flags: &str) -> [Server; HOSTS] {
        let servers = std::array::from_fn(|host| self.start(host, flags));
        wait_for_agreement(&servers.each_ref());
        servers
    }

    fn drop_at(&self, host: usize, packets: &str) {
        self.on(host, || run(&format!("nft add rule ip faults in {packets} drop")));
    }

    fn separate(&self, one: usize, other: usize) {
        self.drop_at(one, &format!("ip saddr {}", ip_of(other)));
        self.drop_at(other, &format!("ip saddr {}", ip_of(one)));
    }

    fn cut_off(&self, host: usize) {
        (0..HOSTS).filter(|&other| other != host).for_each(|other| self.separate(host, other));
    }

    /// Ends all partitions, and loses that much of the gossip instead.
    fn heal(&self, loss_percent: u32) {
        for host in 0..HOSTS {
            let lossy =
                format!("udp dport 7946 numgen random mod 100 < {loss_percent} counter drop");
            let rule = format!(" ; add rule ip faults in {lossy}");
            let rule = if loss_percent > 0 { &rule } else { "" };
            self.on(host, || run(&format!("nft flush chain ip faults in{rule}")));
        }
    }

    fn has_lost_packets(&self, host: usize) -> bool {
        let rules = self.on(host, || Command::new("nft").args(["list", "ruleset"]).output());
        let rules = String::from_utf8(rules.unwrap().stdout).unwrap();
        rules.contains("counter packets") && !rules.contains("counter packets 0 ")
    }
}

#[test]
#[ignore = "needs root"]
fn both_sides_of_a_partition_get_each_others_flushes_when_it_heals() {
    in_lab(|lab| {
        let [first, second, apart] = lab.start_all("");
        let (mut near, mut far) = (stock(second.connect()), stock(apart.connect()));
        lab.cut_off(2);
        let versions = [wait_for_agreement(&[&first, &second]), wait_for_agreement(&[&apart])];
        first.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
        wait_for_exact_flush(&mut near);
        near.set("theirs", "old");
        far.check("flush_prefix theirs cluster\r\n", "OK\r\n");
        assert!(far.get("doomed").is_some() && near.get("theirs").is_some(), "no partition");
        lab.heal(0);
        wait_for_exact_flush(&mut far);
        wait_for_miss(&mut near, "theirs");
        let version = wait_for_agreement(&[&first, &second, &apart]);
        assert!(versions.iter().all(|&earlier| earlier < version));
        wait_for_exact_flush(&mut near);
    });
}

#[test]
#[ignore = "needs root"]
fn a_flush_goes_around_a_broken_link() {
    in_lab(|lab| {
        lab.separate(1, 2);
        let [_relay, origin, receiver] = lab.start_all("");
        let mut client = stock(receiver.connect());
        origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
        wait_for_exact_flush(&mut client);
    });
}

#[test]
#[ignore = "needs root"]
fn a_long_log_arrives_whole_though_a_third_of_the_packets_are_lost() {
    const FLUSHES: usize = 3000;
    in_lab(|lab| {
        let servers = lab.start_all("");
        let mut client = stock(servers[2].connect());
        lab.cut_off(2);
        let flushes: String = (1..FLUSHES).map(|n| format!("flush_tag {n} cluster\r\n")).collect();
        let flushes = flushes + "flush_prefix doomed cluster\r\n";
        servers[0].connect().check_duplex(flushes.as_bytes(), "OK\r\n".repeat(FLUSHES).as_bytes());
        lab.heal(33);
        wait_for_exact_flush(&mut client);
        wait_until("all are counted", || {
            cluster_stat(&mut client, "flushes_received") == FLUSHES as u64
        });
        wait_for_agreement(&servers.each_ref());
        wait_until("packets are lost", || lab.has_lost_packets(2));
    });
}

#[test]
#[ignore = "needs root"]
fn a_flush_taken_in_a_partition_survives_the_restart_of_its_node() {
    in_lab(|lab| {
        let servers = [lab.start(0, ""), lab.start(1, "")];
        let origin = lab.start(2, "-e cache");
        let mut clients = servers.each_ref().map(|server| stock(server.connect()));
        lab.cut_off(2);
        origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
        stop(origin);
        let origin = lab.start(2, "-e cache");
        assert!(origin.process.log().iter().any(|line| line.contains("without having caught up")));
        assert!(clients[0].get("doomed").is_some(), "no partition");
        lab.heal(10);
        clients.iter_mut().for_each(wait_for_exact_flush);
    });
}

//! The key, and the flags that cannot work.

use std::net::UdpSocket;

use super::site::*;
use crate::support::server::refusal;
use crate::support::time::wait_until;

#[test]
fn flags_that_cannot_work_are_refused() {
    let site = Site::new();
    for (name, text) in [("short", "hunter2\n"), ("empty", ""), ("none", "none\n")] {
        site.write(name, text);
    }
    site.write("many", new_key().repeat(5));
    let listen = format!("--cluster-listen {}", site.gossip_address(0));
    let keyed = format!("{listen} --cluster-key-file key");
    assert!(refusal(&mut site.command(&listen)).contains("needs --cluster-key-file"));
    // With `--check`, a mistake here still opens no socket.
    for (flags, complaint) in [
        (format!("{listen} --cluster-key-file absent"), "cannot read \"absent\""),
        (format!("{listen} --cluster-key-file short"), "a key of 32 bytes"),
        (format!("{listen} --cluster-key-file empty"), "a key of 32 bytes"),
        (format!("{listen} --cluster-key-file none"), "no key"),
        (format!("{listen} --cluster-key-file many"), "more than 4 keys"),
        ("--cluster-key-file key".into(), "needs --cluster-listen"),
        ("--cluster-seed 127.0.0.1:1".into(), "needs --cluster-listen"),
        ("--zone a".into(), "needs --cluster-listen"),
        (format!("{keyed} --zone a|b"), "letters, digits"),
        (format!("{keyed} --zone {}", "z".repeat(65)), "1 to 64"),
        (format!("{keyed} --cluster-seed localhost"), "HOST:PORT"),
        (format!("{keyed} --cluster-seed 127.0.0.1:0"), "HOST:PORT"),
        (format!("{keyed} --cluster-seed [::1]:1"), "cannot reach"),
        (format!("{keyed} --cluster-listen 127.0.0.1"), "HOST:PORT"),
        (format!("{keyed} --cluster-listen 0.0.0.0:1"), "the one address"),
        (format!("{keyed} --cluster-listen 192.0.2.1:1"), "such as -l 192.0.2.1"),
        (format!("{keyed} -s socket"), "needs a TCP address"),
    ] {
        let line = refusal(&mut site.command(&format!("--check {flags}")));
        assert!(line.contains(complaint) && !line.contains("hunter2"), "{flags}: {line}");
    }
    let _taken = UdpSocket::bind(site.gossip_address(0)).unwrap();
    assert!(refusal(&mut site.command(&keyed)).contains("for --cluster-listen"));
}

#[test]
fn a_node_with_another_key_is_not_listed_and_flushes_nothing() {
    let site = Site::new();
    site.write("other", new_key());
    let (mut member, stranger) = (site.start(0, ""), site.start(1, "--cluster-key-file other"));
    let mut client = stock(member.connect());
    stranger.connect().check("flush_prefix kept cluster\r\n", "OK\r\n");
    let rejected = cluster_stat(&mut client, "rejected_packets");
    wait_until("it tries again", || cluster_stat(&mut client, "rejected_packets") > rejected + 2);
    wait_for_agreement(&[&member]);
    wait_for_agreement(&[&stranger]);
    assert!(client.get("kept").is_some());
    while !member.process.next_log_line().unwrap().contains("it has another key") {}
}

#[test]
fn stray_datagrams_are_counted_and_never_answered() {
    let site = Site::new();
    let server = site.start(0, "");
    let socket = UdpSocket::bind(site.gossip_address(1)).unwrap();
    let unsigned_chitchat = b"\x53\xb0\0\0\0\0\0\0";
    let datagrams = [&b""[..], b"version\r\n", unsigned_chitchat, &[0; 1232], &[1; 9000]];
    datagrams.iter().for_each(|it| _ = socket.send_to(it, site.gossip_address(0)).unwrap());
    let mut client = server.connect();
    wait_until("all are counted", || cluster_stat(&mut client, "rejected_packets") == 5);
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 64]).is_err());
}

#[test]
fn nodes_talk_in_the_middle_of_a_change_of_keys() {
    let site = Site::new();
    let (old, new) = (new_key(), new_key());
    site.write("key0", format!("{old}{new}"));
    site.write("key1", format!("\u{feff}# as Notepad saves it\n{new}{old}").replace('\n', "\r\n"));
    let [first, second] = site.start_all("--cluster-key-file key#");
    let mut client = stock(second.connect());
    first.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut client);
}

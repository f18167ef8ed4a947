//! TLS: traffic, closing, who is let in, and reloading.

use std::fs;
use std::io::Write;
use std::net::Shutdown;
use std::process::Command;

use rustls::HandshakeKind;
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;

use crate::hard_clients;
use crate::support::client::Client;
use crate::support::data::{KIB, hit, key_on_each_shard, quiet_set, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache, refusal};
use crate::support::time::wait_until;
use crate::support::tls::{Authority, TlsClient};

crate::on_each_driver!(
    values_of_every_size_pass_in_both_versions,
    a_record_may_arrive_byte_by_byte,
    a_client_that_does_not_read_is_held_back,
    replies_come_before_close_notify,
    a_session_moves_with_its_connection,
    commands_before_a_close_take_effect,
    a_client_that_vanishes_mid_reply_is_released,
    what_is_not_tls_is_closed_and_counted,
    a_crowd_that_stalls_stays_within_the_budget,
    a_connection_over_the_limit_is_just_closed,
    client_certificates_follow_the_verify_mode,
    refresh_certs_keeps_connections_and_survives_a_bad_file,
);

/// A server with a TLS listener first, and a plain one from which to watch it.
struct Setup {
    server: Server,
    authority: Authority,
    directory: TempDir,
}

fn command(directory: &TempDir, flags: &str) -> Command {
    let files = "ssl_chain_cert=chain.pem,ssl_key=key.pem,ssl_ca_cert=ca.pem";
    let mut command =
        corecache(&format!("-t 2 -Z -o {files} -l 127.0.0.1:0,notls:127.0.0.1:0 {flags}"));
    command.current_dir(directory);
    command
}

impl Setup {
    fn start(driver: Driver, flags: &str) -> Self {
        let (authority, directory) = (Authority::generate(), TempDir::new().unwrap());
        authority.write_files(directory.path());
        let flags = format!("--io {} {flags}", driver.name());
        Self { server: Server::spawn(&mut command(&directory, &flags)), authority, directory }
    }

    fn connect(&self) -> TlsClient {
        TlsClient::connect(self.server.address, &self.authority.client(&TLS13, None)).unwrap()
    }

    fn plain(&self) -> Client {
        Client::connect(self.server.addresses()[1].parse().unwrap())
    }

    fn is_trusted_by(&self, authority: &Authority) -> bool {
        TlsClient::connect(self.server.address, &authority.client(&TLS13, None)).is_ok()
    }
}

fn values_of_every_size_pass_in_both_versions(driver: Driver) {
    let setup = Setup::start(driver, "");
    for version in [&TLS12, &TLS13] {
        let settings = setup.authority.client(version, None);
        let mut client = TlsClient::connect(setup.server.address, &settings).unwrap();
        for bytes in [0, 100, 16 * KIB - 1, 16 * KIB + 1, 64 * KIB, 1000 * KIB] {
            let (key, value) = (format!("k{bytes}"), seeded_bytes(bytes as u64, bytes));
            client.check(store_command("set", &key, &value), "STORED\r\n");
            client.check(format!("get {key} {key} {key}\r\n"), hit(&key, &value).repeat(3));
            client.expect("END\r\n");
        }
        client.check("mg k0 s\r\n".repeat(3000), "HD s0\r\n".repeat(3000));
    }
}

fn a_session_moves_with_its_connection(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut client = setup.connect();
    for key in key_on_each_shard("counter", 2) {
        client.check(store_command("set", &key, b"0"), "STORED\r\n");
        for first in (1..8000).step_by(1000) {
            let replies: String =
                (first..first + 1000).map(|count| format!("{count}\r\n")).collect();
            client.check(format!("incr {key} 1\r\n").repeat(1000), replies);
        }
    }
    assert!(setup.plain().stat("connections_moved") >= 1);
}

fn a_record_may_arrive_byte_by_byte(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut client = setup.connect();
    client.0.conn.refresh_traffic_keys().unwrap();
    client.0.conn.writer().write_all(b"set k 0 0 1\r\nv\r\n").unwrap();
    let mut records = Vec::new();
    client.0.conn.write_tls(&mut records).unwrap();
    let mut plain = setup.plain();
    for byte in records {
        assert_eq!(plain.get("k"), None);
        client.0.sock.write_all(&[byte]).unwrap();
    }
    client.expect("STORED\r\n");
}

fn a_client_that_does_not_read_is_held_back(driver: Driver) {
    const GETS: usize = 1000;
    let setup = Setup::start(driver, "");
    let (mut client, mut plain) = (setup.connect(), setup.plain());
    let value = seeded_bytes(1, 100 * KIB);
    plain.set("k", &value);
    client.send("get k\r\n".repeat(GETS) + &quiet_set("last", 1));
    wait_until("the gets begin", || plain.stat("get_hits") > 0);
    // Each round trip is a tick, in which a server with no back-pressure would go on.
    for _ in 0..200 {
        assert_eq!(plain.get("last"), None);
    }
    let reply = [hit("k", &value), b"END\r\n".to_vec()].concat();
    (0..GETS).for_each(|_| client.expect(&reply));
    client.check("mg last v\r\n", "VA 1\r\n1\r\n");
}

fn replies_come_before_close_notify(driver: Driver) {
    let setup = Setup::start(driver, "");
    let value = seeded_bytes(1, 900 * KIB);
    setup.plain().set("k", &value);
    let endings: [fn(&mut TlsClient); 3] = [
        |client| client.send("quit\r\n"),
        |client| client.0.sock.shutdown(Shutdown::Write).unwrap(),
        |client| {
            client.0.conn.send_close_notify();
            client.0.conn.write_tls(&mut client.0.sock).unwrap();
        },
    ];
    for end in endings {
        let mut client = setup.connect();
        client.send("get k\r\n");
        end(&mut client);
        assert!(client.read_to_end().unwrap() == [hit("k", &value), b"END\r\n".to_vec()].concat());
    }
    assert_eq!(setup.plain().stat("ssl_proto_errors"), 0);
}

fn commands_before_a_close_take_effect(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut plain = setup.plain();
    plain.set("n", "0");
    for notifies in [true, false] {
        let mut client = setup.connect();
        client.send("incr n 1 noreply\r\n".repeat(2000));
        if notifies {
            client.0.conn.send_close_notify();
            client.0.flush().unwrap();
        }
    }
    wait_until("every command takes effect", || plain.get("n").unwrap() == b"4000");
}

fn a_client_that_vanishes_mid_reply_is_released(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut plain = setup.plain();
    plain.set("k", seeded_bytes(1, 900 * KIB));
    let alone = plain.stat("curr_connections");
    let mut client = setup.connect();
    client.check("get k\r\n".repeat(300) + &quiet_set("last", 1), "VALUE k ");
    drop(client);
    wait_until("the connection closes", || plain.stat("curr_connections") == alone);
    assert_eq!(plain.get("last").unwrap(), b"1");
}

fn what_is_not_tls_is_closed_and_counted(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut probe = setup.server.connect();
    probe.half_close();
    probe.expect_last("");

    let mut in_the_clear = setup.server.connect();
    in_the_clear.send("set k 0 0 1\r\nv\r\n");
    const ALERT: u8 = 21;
    assert_eq!(in_the_clear.read_until_closed()[0], ALERT);

    let mut damaged = setup.connect();
    damaged.send(quiet_set("before", 1));
    damaged.0.sock.write_all(&[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).unwrap();
    let error = damaged.read_to_end().unwrap_err().to_string();
    assert!(error.contains("BadRecordMac"), "{error}");

    let mut plain = setup.plain();
    wait_until("the set takes effect", || plain.get("before").is_some());
    assert_eq!(plain.get("k"), None);
    plain.check_stats("stats", &[("ssl_handshake_errors", "1"), ("ssl_proto_errors", "1")]);
}

fn a_crowd_that_stalls_stays_within_the_budget(driver: Driver) {
    let setup = Setup::start(driver, "-m 64");
    let mut plain = setup.plain();
    hard_clients::fill(&mut plain);
    let half_set = &store_command("set", "half", &[b'h'; 900_000])[..50_000];
    let mut crowd: Vec<TlsClient> = (0..300).map(|_| setup.connect()).collect();
    for client in &mut crowd {
        client.send(["get large89\r\n".repeat(10).as_bytes(), half_set].concat());
    }
    wait_until("they have all stalled", || plain.stat("cmd_get") >= 300);
    setup.connect().check(store_command("set", "k", &[b'v'; 900_000]), "STORED\r\n");
    hard_clients::check_peak(&setup.server);
}

fn a_connection_over_the_limit_is_just_closed(driver: Driver) {
    let setup = Setup::start(driver, "-c 1");
    let mut first = setup.connect();
    setup.server.connect().expect_last("");
    first.check("mn\r\n", "MN\r\n");
}

fn client_certificates_follow_the_verify_mode(driver: Driver) {
    let stranger = Authority::generate();
    for (mode, admitted) in [(0, [true; 3]), (1, [true, true, false]), (2, [false, true, false])] {
        let Setup { server, authority, .. } =
            Setup::start(driver, &format!("-o ssl_verify_mode={mode}"));
        for version in [&TLS12, &TLS13] {
            let outcomes =
                [None, Some(authority.issue()), Some(stranger.issue())].map(|identity| {
                    TlsClient::connect(server.address, &authority.client(version, identity)).is_ok()
                });
            assert_eq!(outcomes, admitted, "mode {mode}, {version:?}");
        }
    }
}

fn refresh_certs_keeps_connections_and_survives_a_bad_file(driver: Driver) {
    let setup = Setup::start(driver, "");
    let mut client = setup.connect();
    let successor = Authority::generate();
    successor.write_files(setup.directory.path());
    assert!(!setup.is_trusted_by(&successor));
    client.check("refresh_certs\r\n", "OK\r\n");
    assert!(setup.is_trusted_by(&successor) && !setup.is_trusted_by(&setup.authority));

    fs::write(setup.directory.path().join("key.pem"), "").unwrap();
    let reply = setup.plain().ask("refresh_certs\r\n");
    assert!(reply.contains("key.pem"), "{reply:?}");
    assert!(setup.is_trusted_by(&successor));
    client.check("mn\r\n", "MN\r\n");
}

#[test]
fn sighup_reloads_the_certificates() {
    let mut setup = Setup::start(Driver::Epoll, "");
    let mut client = setup.connect();
    let successor = Authority::generate();
    successor.write_files(setup.directory.path());
    setup.server.process.signal(libc::SIGHUP);
    while !setup.server.process.next_log_line().unwrap().contains("certificates reloaded") {}
    assert!(setup.is_trusted_by(&successor));
    client.check("mn\r\n", "MN\r\n");
}

#[test]
fn the_minimum_version_is_enforced() {
    let setup = Setup::start(Driver::Epoll, "-o ssl_min_version=3");
    let connect =
        |version| TlsClient::connect(setup.server.address, &setup.authority.client(version, None));
    assert!(connect(&TLS12).is_err() && connect(&TLS13).is_ok());
}

#[test]
fn sessions_resume_only_with_the_cache() {
    for (flags, second) in
        [("", HandshakeKind::Full), ("-o ssl_session_cache", HandshakeKind::Resumed)]
    {
        let setup = Setup::start(Driver::Epoll, flags);
        for version in [&TLS12, &TLS13] {
            let settings = setup.authority.client(version, None);
            for kind in [HandshakeKind::Full, second] {
                let client = TlsClient::connect(setup.server.address, &settings).unwrap();
                assert_eq!(client.0.conn.handshake_kind(), Some(kind), "{flags} {version:?}");
            }
        }
        if second == HandshakeKind::Resumed {
            assert_eq!(setup.plain().stat("ssl_new_sessions"), 2);
        }
    }
}

#[test]
fn a_file_that_cannot_be_used_is_named() {
    let (authority, directory) = (Authority::generate(), TempDir::new().unwrap());
    let other_key = authority.issue().key.serialize_pem();
    let not_der = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    for (file, content) in [
        ("chain.pem", None),
        ("chain.pem", Some("words")),
        ("chain.pem", Some(not_der)),
        ("key.pem", Some("")),
        ("key.pem", Some(&other_key)),
        ("ca.pem", Some(not_der)),
    ] {
        authority.write_files(directory.path());
        let path = directory.path().join(file);
        content.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        let line = refusal(&mut command(&directory, ""));
        assert!(line.contains(&format!("{file}\" for TLS")), "{line:?}");
    }
}

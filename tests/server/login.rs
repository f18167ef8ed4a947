//! `-Y` and `-S`

use std::fs;
use std::path::PathBuf;

use crate::on_each_driver;
use crate::support::client::Client;
use crate::support::data::store_command;
use crate::support::driver::Driver;
use crate::support::packet::Packet;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

on_each_driver!(text_commands_wait_for_a_login, binary_commands_wait_for_a_login);

const SECRET: &str = "open sesame";
const LIST_MECHANISMS: u8 = 0x20;
const LOG_IN: u8 = 0x21;
const UNAUTHORIZED: u8 = 0x20;

/// Takes both kinds of login, and logs every command.
fn server(driver: Driver, test: &str) -> Server {
    let name = format!("users-{test}-{}-{}", driver.name(), std::process::id());
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::write(&path, format!("ada:{SECRET}\n")).unwrap();
    let mut command = corecache(&format!("-t 2 -A -S -vv --io {}", driver.name()));
    let server = Server::spawn(command.env_remove("MEMCACHED_SASL_PWDB").arg("-Y").arg(&path));
    fs::remove_file(path).unwrap();
    server
}

fn login(token: &str) -> Vec<u8> {
    store_command("set", "anything", token.as_bytes())
}

fn logged_in(server: &Server) -> Client {
    let mut client = server.connect();
    client.check(login(&format!("ada {SECRET}")), "STORED\r\n");
    client
}

fn check_log_keeps_secret(mut server: Server) {
    server.process.signal(libc::SIGTERM);
    server.process.wait();
    assert!(server.process.log().iter().any(|line| line.ends_with("login")));
    assert!(server.process.log().iter().all(|line| !line.contains("sesame")));
}

fn text_commands_wait_for_a_login(driver: Driver) {
    let server = server(driver, "text");
    let mut owner = logged_in(&server);
    owner.set("k", "1");
    let mut stranger = server.connect();
    let commands = "get k,gats 1 k,mg k v,me k,md k,ma k,ms k 0,add k 0 0 0,delete k,incr k 1,touch k -1,\
        flush_all,stats,stats cachedump 1 0,lru_crawler metadump all,watch,cache_memlimit 8,shutdown";
    for command in commands.split(',') {
        assert_eq!(stranger.ask(format!("{command}\r\n")), "CLIENT_ERROR unauthenticated");
    }
    for token in ["ada open", "ada open sesame!", "bob open sesame", " "] {
        assert_eq!(stranger.ask(login(token)), "CLIENT_ERROR authentication failure");
    }
    assert_eq!(stranger.ask(login("ada")), "CLIENT_ERROR bad authentication token format");
    owner.check("get k anything\r\n", "VALUE k 0 1\r\n1\r\nEND\r\n");
    owner.check_stats("stats", &[("auth_cmds", "5"), ("auth_errors", "4")]);
    stranger.check(
        [login(&format!("ada {SECRET}")), b"mg k v\r\n".into()].concat(),
        "STORED\r\nVA 1\r\n1\r\n",
    );
    check_log_keeps_secret(server);
}

fn packet(magic: u8, opcode: u8, status: u8, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let front = [magic, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, status];
    let body = [extras, key, value].concat();
    [&front[..], &(body.len() as u32).to_be_bytes(), &[0; 12], &body].concat()
}

fn binary_commands_wait_for_a_login(driver: Driver) {
    let server = server(driver, "binary");
    let mut owner = logged_in(&server);
    owner.set("k", "1");
    let refusal = |opcode| packet(0x81, opcode, UNAUTHORIZED, [b"", b"", b"Auth failure."]);
    const VERSION: u8 = 0x0b;
    for opcode in (0..=0x30).filter(|opcode| !matches!(opcode, &VERSION | 0x20..=0x22)) {
        let mut stranger = server.connect();
        stranger.send(packet(0x80, opcode, 0, [b"", b"k", b""]));
        stranger.expect_last(refusal(opcode));
    }
    assert_eq!(owner.get("k").as_deref(), Some(&b"1"[..]));

    let mut client = server.connect();
    client.send(packet(0x80, LIST_MECHANISMS, 0, [b""; 3]));
    client.expect(packet(0x81, LIST_MECHANISMS, 0, [b"", b"", b"PLAIN"]));
    let token = format!("\0ada\0{SECRET}");
    for (mechanism, token) in [("PLAIN", "\0ada\0wrong"), ("PLAIN", "ada"), ("CRAM-MD5", &token)] {
        client.send(packet(0x80, LOG_IN, 0, [b"", mechanism.as_bytes(), token.as_bytes()]));
        client.expect(refusal(LOG_IN));
    }
    client.send(packet(0x80, LOG_IN, 0, [b"", b"PLAIN", token.as_bytes()]));
    client.expect(packet(0x81, LOG_IN, 0, [b"", b"", b"Authenticated"]));
    const DELETE: u8 = 0x04;
    client.send(packet(0x80, DELETE, 0, [b"", b"k", b""]));
    client.expect(packet(0x81, DELETE, 0, [b""; 3]));
    assert_eq!(owner.get("k"), None);
    check_log_keeps_secret(server);
}

#[test]
fn sighup_reads_the_passwords_again_and_a_bad_file_keeps_the_old_ones() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
    ["text", "sasl"].iter().for_each(|name| write(name, "ada:old"));
    let mut command = corecache("-t 2 -S -Y text");
    let mut server =
        Server::spawn(command.env("MEMCACHED_SASL_PWDB", "sasl").current_dir(&directory));
    let accepts = |server: &Server, password: &str| {
        let plain = Packet::keyed(LOG_IN, "PLAIN").value(format!("\0ada\0{password}"));
        let mut binary = server.connect();
        binary.send(plain.encode());
        [
            server.connect().ask(login(&format!("ada {password}"))) == "STORED",
            binary.read_bytes(8)[7] == 0,
        ]
    };
    let mut early = server.connect();
    early.check(login("ada old"), "STORED\r\n");
    ["text", "sasl"].iter().for_each(|name| write(name, "ada:new"));
    server.process.signal(libc::SIGHUP);
    server.process.wait_for_line("passwords reloaded");
    assert_eq!(["old", "new"].map(|it| accepts(&server, it)), [[false; 2], [true; 2]]);
    early.set("still", "logged in");

    write("text", "ada:newer");
    write("sasl", "ada");
    server.process.signal(libc::SIGHUP);
    assert!(server.process.wait_for_line("keeping the old passwords").contains("line 1"));
    assert_eq!(["newer", "new"].map(|it| accepts(&server, it)), [[false; 2], [true; 2]]);
}

#[test]
fn a_reload_refuses_a_tenants_name_and_a_pipe_but_lets_a_tenant_become_a_user() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
    let tenant = |name: &str| format!("[tenants.{name}]\nmemory = 8\npassword = 'old'\n");
    write("users", "ada:x");
    write("tenants", &(tenant("web") + &tenant("ops")));
    let mut command = corecache("-t 2 -Y users --tenants tenants");
    let mut server = Server::spawn(command.current_dir(&directory));
    let accepts = |server: &Server| server.connect().ask(login("ops new")) == "STORED";
    write("users", "ops:new");
    server.process.signal(libc::SIGHUP);
    server.process.wait_for_line("ops is the name of a tenant");
    server.process.wait_for_line("tenants reloaded");
    assert!(!accepts(&server));
    write("tenants", &tenant("web"));
    server.process.signal(libc::SIGHUP);
    wait_until("the user can log in", || accepts(&server));
    let users = directory.path().join("users");
    fs::remove_file(&users).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &users, rustix::fs::Mode::RUSR).unwrap();
    server.process.signal(libc::SIGHUP);
    server.process.wait_for_line("no regular file");
    assert!(accepts(&server));
}

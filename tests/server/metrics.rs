//! `--metrics`. Real Prometheus and a real browser are in `tests/metrics`.

mod hard_clients;
mod health;
mod readiness;
mod scrapes;
mod site;

use std::net::{Ipv4Addr, TcpListener};

use crate::procfs;
use crate::support::driver::skip;
use crate::support::process::Process;
use crate::support::server::{Server, corecache, refusal, reserve_address};
use crate::support::time::wait_until;
use site::Site;

const PATHS: [&str; 10] = [
    "/",
    "/style.css",
    "/main.js",
    "/measures.js",
    "/plot.js",
    "/healthz",
    "/readyz",
    "/metrics",
    "/status.json",
    "/hotkeys.json",
];

#[test]
fn it_is_off_by_default_and_has_threads_of_its_own() {
    let http_threads = |pid| {
        procfs::threads(pid).iter().filter(|thread| thread.name().starts_with("http")).count()
    };
    let plain = Server::spawn(&mut corecache(""));
    assert_eq!(http_threads(plain.process.pid()), 0);
    let site = Site::start("");
    wait_until("the threads are named", || http_threads(site.server.process.pid()) == 3);
    assert_eq!(site.server.addresses(), [site.server.address.to_string()]);
}

#[test]
fn bad_flags_are_refused() {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let in_use = format!("--metrics {}", taken.local_addr().unwrap());
    for (flags, fault) in [
        ("--metrics 9150", "HOST:PORT"),
        ("--metrics :9150", "HOST:PORT"),
        ("--metrics 127.0.0.1:65536", "HOST:PORT"),
        ("--metrics-keys", "needs --metrics"),
        ("--metrics 127.0.0.1:0 --metrics-keys -X", "-X"),
        (&in_use, "for --metrics: Address already in use"),
    ] {
        let line = refusal(&mut corecache(flags));
        assert!(line.contains(fault), "{flags}: {line}");
    }
}

#[test]
fn keys_beyond_loopback_draw_a_warning() {
    for (flags, warns) in
        [("*:9150 --metrics-keys", true), ("*:9150", false), ("[::1]:9150 --metrics-keys", false)]
    {
        let mut process = Process::spawn(&mut corecache(&format!("--check --metrics {flags}")));
        assert!(process.wait().success(), "{flags}");
        assert_eq!(process.log().concat().contains("can read the hottest keys"), warns, "{flags}");
    }
}

#[test]
fn a_low_port_is_bound_before_root_is_dropped() {
    if !rustix::process::geteuid().is_root() {
        return skip("only root can change user");
    }
    // Another run of this test may be under way, so each starts its search elsewhere.
    let mut ports = (600 + std::process::id() % 400) as u16..1024;
    let port = ports.find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()).unwrap();
    let site = Site::start(&format!("-u nobody --metrics 127.0.0.1:{port}"));
    assert_eq!((site.address.port(), site.get("/healthz").body.as_str()), (port, "ok\n"));
    for thread in procfs::threads(site.server.process.pid()) {
        assert!(!thread.numbers("Uid").contains(&0), "{}", thread.name());
    }
}

#[test]
fn an_embedded_server_gives_its_port_back() {
    let (_held, address) = reserve_address();
    let flags = ["-l", "127.0.0.1:0", "-t", "1", "--metrics", &address.to_string()];
    let server = corecache::Server::start(corecache::Config::from_args(flags).unwrap()).unwrap();
    assert_eq!(site::exchange(address, "GET / HTTP/1.0\r\n\r\n").status, 200);
    drop(server);
    // A process that another test is starting holds copies of our descriptors for a moment.
    wait_until("the port is free", || TcpListener::bind(address).is_ok());
}

#[test]
fn only_get_and_head_are_served() {
    let site = Site::start("--metrics-keys");
    for path in PATHS {
        let got = site.get(path);
        let head = site.insist(&format!("HEAD {path}?query HTTP/1.1\r\nHost: localhost\r\n\r\n"));
        assert_eq!(got.header("Content-Length"), got.body.len().to_string(), "{path}");
        assert_eq!((got.status, head.status, head.body.as_str()), (200, 200, ""), "{path}");
        assert_eq!(head.header("Content-Type"), got.header("Content-Type"));
        assert_ne!(head.header("Content-Length"), "0");
    }
    let body = "x".repeat(30_000);
    for method in ["POST", "PUT", "DELETE", "OPTIONS", "TRACE", "get"] {
        let reply =
            site.send(format!("{method} / HTTP/1.1\r\nContent-Length: 30000\r\n\r\n{body}"));
        assert_eq!((reply.status, reply.header("Allow")), (405, "GET, HEAD"), "{method}");
    }
    for path in ["/metrics/", "/../Cargo.toml", "/<script>"] {
        let reply = site.get(path);
        assert_eq!((reply.status, reply.body.as_str()), (404, "404 Not Found\n"), "{path}");
    }
}

#[test]
fn every_reply_confines_the_browser() {
    let site = Site::start("");
    for path in PATHS.into_iter().chain(["/absent"]) {
        let reply = site.get(path);
        let policy = reply.header("Content-Security-Policy");
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{path}");
        assert_eq!(reply.header("X-Content-Type-Options"), "nosniff");
        assert!(!reply.head.contains("Access-Control-Allow"), "{path}");
    }
}

#[test]
fn keys_appear_only_with_the_flag_and_only_in_one_place() {
    for (flags, places) in [("", &[][..]), ("--metrics-keys", &["/hotkeys.json"])] {
        let site = Site::start(flags);
        site.heat("private");
        let leaks = PATHS.into_iter().filter(|path| site.get(path).body.contains("private"));
        assert_eq!(leaks.collect::<Vec<_>>(), places);
    }
}

#[test]
fn keys_are_not_shown_under_a_name_that_could_be_rebound() {
    let site = Site::start("--metrics-keys");
    site.heat("<b>\"é");
    let at = |path: &str, host: &str| {
        site.insist(&format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n"))
    };
    for host in ["127.0.0.1", "10.1.2.3:9150", "[::1]", "[::1]:80", "localhost", "LocalHost:1"] {
        let keys: serde_json::Value =
            serde_json::from_str(&at("/hotkeys.json", host).body).unwrap();
        assert_eq!(keys["requests"][0]["key"], "%3Cb%3E%22%C3%A9", "{host}");
    }
    for host in ["a.example", "127.0.0.1.example:80", "localhost.example", "[a.example]", ""] {
        assert_eq!(at("/hotkeys.json", host).status, 403, "{host}");
        assert_eq!(at("/metrics", host).status, 200, "{host}");
    }
    assert_eq!(site.send("GET /hotkeys.json HTTP/1.0\r\n\r\n").status, 403);
    let two_hosts = "GET /hotkeys.json HTTP/1.1\r\nHost: localhost\r\nHost: a.example\r\n\r\n";
    assert_eq!(site.send(two_hosts).status, 400);
}

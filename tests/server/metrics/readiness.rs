//! `/readyz`, and the series for trouble.

use std::fs;

use super::site::{Site, exchange, get};
use crate::support::data::quiet_set;
use crate::support::process::Process;
use crate::support::server::Server;
use crate::support::site::{self, stop};
use crate::support::time::wait_until;
use crate::support::tls::{Authority, Identity};

#[test]
fn it_is_not_ready_while_the_memory_file_loads() {
    let site = site::Site::with_flags("-t 1 -m 256 -e cache --metrics 127.0.0.1:0");
    let server = site.start("");
    server.connect().check(
        (0..500_000).map(|it| quiet_set(&format!("k{it}"), it)).collect::<String>() + "mn\r\n",
        "MN\r\n",
    );
    stop(server);
    // On a loaded machine the load may be over before the question comes.
    wait_until("a question meets the load", || {
        let mut process = Process::spawn(&mut site.command(""));
        let line = process.wait_for_line(" at http://");
        let address = line.split_once("http://").unwrap().1.trim_end_matches('/').parse().unwrap();
        let first = exchange(address, get("/readyz"));
        process.wait_for_line("loaded 500000 items");
        wait_until("it is ready", || exchange(address, get("/readyz")).status == 200);
        stop(Server { process, address });
        (first.status, &*first.body) == (503, "loading\n")
    });
}

#[test]
fn it_is_healthy_but_not_ready_while_it_drains() {
    let mut site = Site::start("--drain-timeout 1m");
    assert_eq!(site.get("/readyz").body, "ok\n");
    let mut client = site.server.connect();
    client.send("mn\r\nset k 0 0 2\r\na");
    client.expect("MN\r\n");
    site.server.process.signal(libc::SIGTERM);
    wait_until("it drains", || site.send(get("/readyz")).body == "draining\n");
    assert_eq!((site.send(get("/readyz")).status, site.get("/healthz").status), (503, 200));
    client.send("b\r\n");
    client.expect_last("STORED\r\n");
}

#[test]
fn the_expiry_follows_the_certificate_and_a_failed_reload_is_counted() {
    let (directory, authority) = (tempfile::tempdir().unwrap(), Authority::generate());
    let [chain, key] = ["chain.pem", "key.pem"].map(|name| directory.path().join(name));
    let issue = |year| {
        let mut params = rcgen::CertificateParams::default();
        params.not_after = rcgen::date_time_ymd(year, 3, 4);
        let Identity { certificate, key: pair } = authority.issue_for(params);
        fs::write(&chain, certificate.pem()).and(fs::write(&key, pair.serialize_pem())).unwrap();
    };
    issue(2040);
    let mut site =
        Site::start(&format!("-Z -o ssl_chain_cert={},ssl_key={}", chain.display(), key.display()));
    let series = |site: &Site| {
        let scrape = site.scrape();
        ["tls_certificate_expiry_timestamp_seconds", "failed_reloads_total"]
            .map(|name| scrape[&format!("corecache_{name}")] as u64)
    };
    assert_eq!(series(&site), [2_214_432_000, 0]);
    issue(2060);
    site.server.process.signal(libc::SIGHUP);
    wait_until("it is read again", || series(&site) == [2_845_584_000, 0]);
    fs::write(&chain, "broken").unwrap();
    site.server.process.signal(libc::SIGHUP);
    wait_until("the failure is counted", || series(&site) == [2_845_584_000, 1]);
}

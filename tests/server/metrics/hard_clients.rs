//! HTTP clients that are slow, many or wrong.

use std::net::TcpStream;

use socket2::{Domain, Socket, Type};

use super::site::{Reply, Site, get};
use crate::support::client::Client;
use crate::support::data::seeded_bytes;
use crate::support::time::wait_until;

const CONNECTIONS_MAX: usize = 32;

fn unfinished_request(site: &Site) -> Client {
    let mut client = Client::connect(site.address);
    client.send("GET /healthz HTTP/1.1\r\nHost: loc");
    client
}

/// With a window so small that the response does not fit.
fn unread_scrape(site: &Site) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(1).unwrap();
    socket.connect(&site.address.into()).unwrap();
    socket.send(get("/metrics").as_bytes()).unwrap();
    socket.into()
}

#[test]
fn slow_clients_hold_up_neither_the_health_check_nor_a_shutdown() {
    let mut site = Site::start("-A");
    let open_files =
        || std::fs::read_dir(format!("/proc/{}/fd", site.server.process.pid())).unwrap();
    let files_before = open_files().count();
    let _readers: Vec<_> = (0..50).map(|_| unread_scrape(&site)).collect();
    let _writers: Vec<_> = (0..50).map(|_| unfinished_request(&site)).collect();
    assert_eq!(site.get("/healthz").body, "ok\n");
    assert!(open_files().count() <= files_before + CONNECTIONS_MAX);

    let _more = (unread_scrape(&site), unfinished_request(&site));
    site.server.connect().send("shutdown\r\n");
    assert!(site.server.process.wait().success());
}

#[test]
fn a_request_may_pause_while_others_are_served() {
    let site = Site::start("");
    let mut slow = Client::connect(site.address);
    slow.send("GET / HT");
    assert_eq!(site.get("/style.css").status, 200);
    slow.send("TP/1.1\r\n\r\n");
    slow.half_close();
    assert_eq!(Reply::read(&mut slow).status, 200);
}

#[test]
fn the_oldest_connection_makes_room_and_the_others_stay() {
    let site = Site::start("");
    let mut clients: Vec<_> = (0..=CONNECTIONS_MAX).map(|_| unfinished_request(&site)).collect();
    assert_eq!(clients.remove(0).read_until_closed(), b"");
    clients.iter_mut().for_each(|client| client.send("alhost\r\n\r\n"));
    for client in &mut clients {
        assert!(matches!(Reply::read(client).status, 200 | 503));
    }
}

#[test]
fn a_silent_or_trickling_client_is_closed_in_the_end() {
    let site = Site::start("");
    let (mut silent, mut trickling) = (Client::connect(site.address), unfinished_request(&site));
    wait_until("the trickle is cut off", || trickling.try_send("a").is_err());
    assert_eq!((silent.read_until_closed(), trickling.read_until_closed()), (vec![], vec![]));
}

#[test]
fn bad_requests_get_an_error() {
    let site = Site::start("");
    for (request, status) in [
        ("stats\r\n".into(), 400),
        ("GET / HTTP/2.0\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\nno colon\r\n\r\n".into(), 400),
        (format!("GET /{}", "a".repeat(20_000)), 431),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(65)), 431),
    ] {
        assert_eq!(site.send(&request).status, status, "{request:.40}");
    }
    for seed in 0..50 {
        assert_eq!(site.send(seeded_bytes(seed, 1000)).status, 400, "{seed}");
    }
    assert_eq!(site.get("/healthz").body, "ok\n");
}

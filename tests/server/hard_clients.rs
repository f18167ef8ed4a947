//! Whatever clients do, memory stays within its bound and others are served.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Mutex;
use std::thread;

use socket2::SockRef;

use crate::procfs;
use crate::support::client::Client;
use crate::support::data::{KIB, MIB, hit, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::process::allow_many_files;
use crate::support::server::Server;
use crate::support::time::wait_until;

crate::on_each_driver!(
    stalled_readers_and_half_sent_sets_hold_up_nobody,
    clients_that_never_read_are_held_back_and_then_closed,
    endless_lines_are_cut_off,
    a_value_of_gigabytes_takes_no_memory,
    a_large_value_may_be_asked_for_ten_thousand_times,
    honest_uploads_beyond_the_budget_wait_their_turn,
);

const MEMORY_MIB: usize = 64;
const LARGE_BYTES: usize = 900_000;

/// The cache is full, so that buffers cannot hide in its unused part.
pub fn fill(client: &mut Client) {
    allow_many_files();
    let value = seeded_bytes(0, LARGE_BYTES);
    (0..90).for_each(|number| client.set(&format!("large{number}"), &value));
}

fn full_server(driver: Driver) -> (Server, Client) {
    let server = Server::with_flags(driver, &format!("-t 4 -m {MEMORY_MIB}"));
    let mut good = server.connect();
    fill(&mut good);
    (server, good)
}

/// It sends what its socket takes at once, and never reads.
fn crowd(server: &Server, count: usize, bytes: impl Fn(usize) -> Vec<u8>) -> Vec<TcpStream> {
    let connect = |number| {
        let mut socket = TcpStream::connect(server.address).unwrap();
        SockRef::from(&socket).set_recv_buffer_size(4 * KIB).unwrap();
        socket.set_nonblocking(true).unwrap();
        let _ = socket.write_all(&bytes(number));
        socket
    };
    (0..count).map(connect).collect()
}

#[track_caller]
fn check_service(good: &mut Client) {
    for bytes in [10, 20_000, LARGE_BYTES] {
        let value = seeded_bytes(1, bytes);
        good.set("good", &value);
        assert!(good.get("good") == Some(value));
    }
}

#[track_caller]
pub fn check_peak(server: &Server) {
    check_peak_with(server, 32);
}

#[track_caller]
pub fn check_peak_with(server: &Server, budget_mib: usize) {
    let peak = procfs::peak_resident_bytes(server.process.pid());
    assert!(peak <= MEMORY_MIB * MIB * 105 / 100 + (16 + budget_mib) * MIB, "{} MiB", peak / MIB);
}

fn check_recovery(server: &Server, good: &mut Client) {
    wait_until("the crowd has left", || good.stat("curr_connections") == 1);
    wait_until("its buffers are free", || good.stat("buffer_bytes") < 512 << 10);
    check_service(good);
    check_peak(server);
}

fn stalled_readers_and_half_sent_sets_hold_up_nobody(driver: Driver) {
    // The unread replies take about a gigabyte of socket buffers. With several such crowds the
    // kernel runs short and drops packets, and then the good client stalls too.
    static ONE_CROWD: Mutex<()> = Mutex::new(());
    let _alone = ONE_CROWD.lock();
    let (server, mut good) = full_server(driver);
    let gets = |first| (first..first + 12).map(|number| format!("get large{}\r\n", number % 90));
    let readers = crowd(&server, 300, |number| gets(number).collect::<String>().into());
    let set = store_command("set", "half", &[b'h'; LARGE_BYTES]);
    let writers = crowd(&server, 300, |_| set[..LARGE_BYTES / 2].into());
    wait_until("stalled clients are closed", || good.stat("buffer_kicks") > 10);
    (0..3).for_each(|_| check_service(&mut good));
    drop((readers, writers));
    check_recovery(&server, &mut good);
    assert_eq!(good.get("half"), None);
}

fn clients_that_never_read_are_held_back_and_then_closed(driver: Driver) {
    let (server, mut good) = full_server(driver);
    good.set("k", [b'v'; 15_000]);
    // The list stays in memory for as long as its replies are not read.
    let list = format!("get{}{}\r\n", " k".repeat(1000), " absent".repeat(60_000));
    let readers = crowd(&server, 200, |_| list.clone().into());
    wait_until("the worst are closed", || {
        check_service(&mut good);
        good.stat("buffer_kicks") > 10
    });
    drop(readers);
    check_recovery(&server, &mut good);
}

fn endless_lines_are_cut_off(driver: Driver) {
    let (server, mut good) = full_server(driver);
    let mut senders = crowd(&server, 16, |number| ["get ", "set "][number % 2].into());
    let more = "key ".repeat(16 * KIB);
    let mut send_more = || {
        for _ in 0..20 {
            senders.iter_mut().for_each(|socket| drop(socket.write(more.as_bytes())));
        }
    };
    for _ in 0..3 {
        send_more();
        check_service(&mut good);
    }
    wait_until("all are closed", || {
        send_more();
        good.stat("curr_connections") == 1
    });
    check_recovery(&server, &mut good);
}

fn a_value_of_gigabytes_takes_no_memory(driver: Driver) {
    let (server, mut good) = full_server(driver);
    let refusal = good.ask("set k 0 0 4294967296\r\n");
    assert_eq!(refusal, "CLIENT_ERROR bad command line format");
    let binary = [&[0x80, 1, 0, 1, 8, 0, 0, 0][..], &[0xff; 4], &[0; 20], b"k"].concat();
    for head in [&b"set k 0 0 2000000000\r\n"[..], b"ms k 2000000000\r\n", &binary] {
        let mut client = server.connect();
        client.send(head);
        let _ = (0..100).try_for_each(|_| client.try_send([0; MIB]));
        check_service(&mut good);
    }
    check_recovery(&server, &mut good);
}

fn a_large_value_may_be_asked_for_ten_thousand_times(driver: Driver) {
    let (server, mut good) = full_server(driver);
    let value = seeded_bytes(2, 30_000);
    good.set("k", &value);
    check_service(&mut good);
    let list = |key: &str| format!("get{}\r\n", format!(" {key}").repeat(10_000));
    let stalled = crowd(&server, 20, |_| list("good").into());
    let (mut reader, reply) = (server.connect(), hit("k", &value));
    reader.send(list("k"));
    (0..10_000).for_each(|_| assert!(reader.read_bytes(reply.len()) == reply));
    reader.expect("END\r\n");
    check_service(&mut good);
    drop((stalled, reader));
    check_recovery(&server, &mut good);
}

fn honest_uploads_beyond_the_budget_wait_their_turn(driver: Driver) {
    let (server, mut good) = full_server(driver);
    let sets = store_command("set", "k", &seeded_bytes(3, LARGE_BYTES)).repeat(2);
    thread::scope(|scope| {
        for mut client in (0..150).map(|_| server.connect()).collect::<Vec<_>>() {
            let sets = &sets;
            scope.spawn(move || client.check(sets, "STORED\r\n".repeat(2)));
        }
    });
    assert_eq!(good.stat("buffer_kicks"), 0);
    check_recovery(&server, &mut good);
}

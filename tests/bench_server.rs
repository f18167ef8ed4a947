//! `corecache-bench` against real servers: corecache and the floor.
//!
//! The tests take turns, so that none takes a port that another has just picked.

#[allow(dead_code)]
mod support;

use std::net::TcpStream;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::Value;
use support::process::Process;
use support::server::{Server, corecache, reserve_address};
use support::time::PATIENCE;
use support::tls::Authority;

/// An open loop of 200 requests. Their number is fixed, however slow the machine is.
const LOAD: &str = "--json -r 2000 -d 100ms -c 2 -p 200 -k 50 --warmup 0 --spin 0 --timeout 60s";

fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn command(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-bench"));
    command.args(args.split_whitespace());
    command
}

/// The JSON on stdout, or else stderr.
fn run(command: &mut Command) -> Result<Value, String> {
    let output = command.output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    Ok(serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn each_protocol_misses_and_then_reads_what_it_stored() {
    let _turn = take_turn();
    for protocol in ["text", "meta", "binary"] {
        let server = Server::spawn(&mut corecache("-t 2"));
        for (phase, hit_ratio) in [("--no-preload --set-share 0", 0.0), ("--idle 20", 1.0)] {
            for multiget in [1, 5] {
                let address = server.address;
                let args =
                    format!("-s {address} {LOAD} {phase} --protocol {protocol} -m {multiget}");
                let report = run(command(&args).args(["--value-size", "0,3,100,70k"])).unwrap();
                assert_eq!(report["hit_ratio"], hit_ratio, "{args}");
            }
        }
        assert!(server.connect().stat("total_connections") > 40);
    }
}

#[test]
fn tls_verifies_the_server_unless_told_not_to() {
    let _turn = take_turn();
    let [ours, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    Authority::generate().write_files(ours.path());
    Authority::generate().write_files(other.path());
    let flags = "-t 1 -Z -o ssl_chain_cert=chain.pem,ssl_key=key.pem";
    let server = Server::spawn(corecache(flags).current_dir(&ours));
    let load = |host: &str, options: &str, directory| {
        let args =
            format!("-s {host}:{} {LOAD} --value-size 9,70k {options}", server.address.port());
        run(command(&args).current_dir(directory))
    };
    assert_eq!(load("localhost", "--tls-ca ca.pem --idle 2", &ours).unwrap()["hit_ratio"], 1.0);
    assert_eq!(load("127.0.0.1", "--tls-skip-verify --io epoll", &ours).unwrap()["hit_ratio"], 1.0);
    for (host, directory) in [("localhost", &other), ("127.0.0.1", &ours)] {
        let problem = load(host, "--tls-ca ca.pem", directory).unwrap_err();
        assert!(problem.contains("invalid peer certificate"), "{problem}");
    }
    assert!(load("localhost", "--tls-ca key.pem", &ours).unwrap_err().contains("no certificate"));
}

#[test]
fn the_floor_answers_everything_with_values_that_fail_the_check() {
    let _turn = take_turn();
    let ring = io_uring::IoUring::<io_uring::squeue::Entry>::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .build(2);
    let (_held, address) = reserve_address();
    let mut floor = command(&format!("floor --spin 0 -p {}", address.port()));
    if ring.is_err() {
        return assert!(run(&mut floor).unwrap_err().contains("io_uring"));
    }
    let _floor = Process::spawn(&mut floor);
    let deadline = Instant::now() + PATIENCE;
    while TcpStream::connect(address).is_err() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
    let mut load = command(&format!("-s {address} {LOAD} -m 3"));
    assert!(run(&mut load).unwrap_err().contains("wrong value"));
    assert_eq!(run(load.arg("--no-check-values")).unwrap()["hit_ratio"], 1.0);
}

#[test]
fn compare_starts_servers_with_tls_and_on_shared_cpus() {
    let _turn = take_turn();
    let report =
        run(&mut command("compare --quick --json --no-memcached --rows tls,shared-8")).unwrap();
    let series = |row: usize| &report["rows"][row]["servers"][0];
    assert_eq!(report["versions"][0][1], env!("CARGO_PKG_VERSION"));
    assert_eq!(series(0)["runs"][0]["tls"], true);
    let [tls, shared] = [0, 1].map(|row| series(row)["command"].as_str().unwrap());
    assert!(tls.ends_with("-Z -o ssl_chain_cert=chain.pem,ssl_key=key.pem"), "{tls}");
    assert!(shared.starts_with("corecache ") && shared.ends_with("-t 2"), "{shared}");
}

#[test]
fn a_sweep_of_remote_servers_makes_a_page_that_stands_alone() {
    let _turn = take_turn();
    let servers = [(); 2].map(|()| Server::spawn(&mut corecache("-t 1")));
    let directory = tempfile::tempdir().unwrap();
    let remotes =
        format!("--remote <script>={} --remote b={}", servers[0].address, servers[1].address);
    let args = format!("compare --quick -d 60ms --json --rows sweep {remotes} --report");
    let report = run(command(&args).arg(directory.path())).unwrap();
    assert_eq!(report["sweep"][1].as_array().unwrap().len(), 7);
    assert!(report["rows"][0]["servers"][0]["runs"][0]["server_cpu_s"].is_null());

    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    let page = read("report.html");
    assert_eq!(page.matches("<polyline").count(), 4);
    assert!(page.contains(&read("p99.svg")) && page.contains("&#60;script&#62; ÷ b"));
    for unwanted in ["<script", "src=", "href=", "NaN", directory.path().to_str().unwrap()] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
    let problem = run(&mut command(&format!("compare --rows tls {remotes}"))).unwrap_err();
    assert!(problem.contains("starts servers of its own"), "{problem}");
}

#[test]
fn tail_does_its_chores_beside_a_light_client() {
    let _turn = take_turn();
    let report =
        run(&mut command("tail --json --items 2000 --chores index-growth,metadump")).unwrap();
    assert_eq!(report["chores"][0]["work"], "2000 items stored");
    assert_eq!(report["chores"][1]["work"], "2000 keys listed");
    assert!(report["chores"][1]["light_requests"].as_u64().unwrap() > 0);
}

#[test]
fn a_server_that_wants_a_login_is_named_and_gets_one() {
    let _turn = take_turn();
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in [("users", "ada:open sesame"), ("right", "open sesame\n"), ("wrong", "x")] {
        fs::write(directory.path().join(name), text).unwrap();
    }
    fs::write(directory.path().join("trace"), "a\nb\na\n").unwrap();
    let server = Server::spawn(corecache("-t 2 -S -Y users").current_dir(&directory));
    let loads = ["text", "meta", "binary"].map(|it| format!("{LOAD} --protocol {it}"));
    for load in loads.into_iter().chain(["replay trace --json".into()]) {
        let with = |login: &str| {
            run(command(&format!("{load} -s {} {login}", server.address)).current_dir(&directory))
        };
        let (none, wrong) = (with("").unwrap_err(), with("--user ada --password-file wrong"));
        assert!(none.contains("wants a login; give --user"), "{load}: {none}");
        assert!(wrong.unwrap_err().contains("refused the user or the password"), "{load}");
        with("--user ada --password-file right").unwrap();
    }
}

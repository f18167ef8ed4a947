//! A rolling upgrade. `scripts/check-upgrade.sh` builds the last release, and runs this.

use std::process::Command;

use super::site::*;
use crate::support::server::Server;
use crate::support::time::wait_until;

#[test]
#[ignore = "needs LAST_RELEASE"]
fn a_fleet_goes_from_the_last_release_to_this_one_node_by_node() {
    let (site, old) =
        (Site::new(), std::env::var("LAST_RELEASE").expect("LAST_RELEASE names a corecache"));
    let start = |node: u16, program: &str| {
        let model = site.member(node, &format!("-e cache{node}"));
        Server::spawn(
            Command::new(program)
                .args(model.get_args())
                .current_dir(model.get_current_dir().unwrap()),
        )
    };
    let mut servers = Vec::from_iter((0..3).map(|node| start(node, &old)));
    assert!(!servers[0].startup_line().contains(env!("CARGO_PKG_VERSION")));
    servers.iter().for_each(|it| drop(stock(it.connect())));
    for node in 0..3 {
        wait_for_agreement(&Vec::from_iter(&servers));
        stop(servers.remove(0));
        wait_for_agreement(&Vec::from_iter(&servers));
        servers[0].connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
        servers.push(start(node, env!("CARGO_BIN_EXE_corecache")));
        wait_for_agreement(&Vec::from_iter(&servers));
        servers.iter().for_each(|it| wait_for_exact_flush(&mut it.connect()));
        for sender in &servers {
            servers.iter().for_each(|it| it.connect().set("doomed", "old"));
            sender.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
            servers.iter().for_each(|it| wait_for_exact_flush(&mut it.connect()));
        }
        servers.iter().for_each(|it| it.connect().set("doomed", "old"));
    }
}

#[test]
fn a_node_leaves_the_list_as_its_drain_begins() {
    let site = Site::new();
    let [staying, mut leaving] = site.start_all("--drain-timeout 1m");
    let mut client = leaving.connect();
    client.send("mn\r\nset k 0 0 2\r\na");
    client.expect("MN\r\n");
    leaving.process.signal(libc::SIGTERM);
    wait_until("it has left", || discover(&mut staying.connect()).1 == [staying.address]);
    assert_eq!(cluster_stat(&mut staying.connect(), "unreachable_nodes"), 0);
    client.send("b\r\n");
    client.expect_last("STORED\r\n");
}

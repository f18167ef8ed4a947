//! `ms` and `md`. Their flags for stale items are in `leases`.

use crate::support::driver::Driver;
use crate::support::server::Server;

crate::on_each_driver!(
    ms_stores_value_flags_and_ttl,
    ms_modes,
    ms_append_can_create_the_item,
    ms_compares_tokens,
    quiet_hides_only_success,
    the_client_can_choose_the_token,
    md_deletes,
    md_can_keep_an_empty_item,
);

fn ms_stores_value_flags_and_ttl(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 2 F4294967295 T100\r\nhi\r\n", "HD\r\n");
    client.check("get k\r\n", "VALUE k 4294967295 2\r\nhi\r\nEND\r\n");
    client.check_ttl("k", 100);
    let cas = client.ask_number("ms k 0 Oab k s c\r\n\r\n", "HD Oab kk s0 c");
    client.check("mg k f t c\r\n", format!("HD f0 t-1 c{cas}\r\n"));
}

fn ms_modes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for mode in ["R", "A", "P"] {
        client.check(format!("ms k 1 M{mode} k c\r\nx\r\n"), "NS kk c0\r\n");
    }
    client.check("ms k 1 ME\r\nx\r\nms k 1 ME\r\ny\r\n", "HD\r\nNS\r\n");
    client.check("mg k v\r\n", "VA 1\r\nx\r\n");
    client.check("ms k 1 MR F3 T100\r\nb\r\n", "HD\r\n");
    client.check("ms k 1 MA F4 T900 s\r\nc\r\n", "HD s2\r\n");
    client.check("ms k 1 MP s\r\na\r\n", "HD s3\r\n");
    client.check("mg k v f\r\n", "VA 3 f3\r\nabc\r\n");
    client.check_ttl("k", 100);
    client.check("ms k 1 MS\r\nz\r\nmg k v\r\n", "HD\r\nVA 1\r\nz\r\n");
}

fn ms_append_can_create_the_item(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for (key, value) in [("A", "12"), ("P", "21")] {
        client.check(format!("ms {key} 1 M{key} N100 T900 F5\r\n1\r\n"), "HD\r\n");
        client.check(format!("ms {key} 1 M{key} N500\r\n2\r\n"), "HD\r\n");
        client.check(format!("mg {key} v f\r\n"), format!("VA 2 f5\r\n{value}\r\n"));
        client.check_ttl(key, 100);
    }
}

fn ms_compares_tokens(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 1 C1\r\na\r\nms k 1 MR C1\r\na\r\n", "NF\r\nNF\r\n");
    for (mode, value) in [("S", "b"), ("R", "b"), ("A", "ab"), ("P", "ba")] {
        client.set("k", "a");
        let request = format!("ms k 1 M{mode} C{}\r\nb\r\n", client.cas_of("k"));
        client.check(request.repeat(2), "HD\r\nEX\r\n");
        assert_eq!(client.get("k").unwrap(), value.as_bytes());
    }
}

fn quiet_hides_only_success(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 1 q MR O1\r\na\r\n", "NS O1\r\n");
    client.check("ms k 1 q C1 O2\r\na\r\n", "NF O2\r\n");
    client.check("ms k 1 q E5 O3 c\r\na\r\n", "");
    client.check("ms k 1 q C6 O4\r\na\r\n", "EX O4\r\n");
    client.check("md k q C6 O5\r\n", "EX O5\r\n");
    client.check("md k q O6\r\n", "");
    client.check("md k q O7\r\n", "NF O7\r\n");
}

fn the_client_can_choose_the_token(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("mg k N100 E10 c\r\n", "HD c10 W\r\n");
    client.check("ms k 1 C10 E20 c\r\n1\r\n", "HD c20\r\n");
    client.check("mg k N100 E99 c\r\n", "HD c20\r\n");
    client.check("ms k 1 MA E30 c\r\n1\r\n", "HD c30\r\n");
    client.check("ma k C30 E40 c\r\n", "HD c40\r\n");
    client.check("md k I C40 E50\r\nmg k c\r\n", "HD\r\nHD c50 X W\r\n");
    client.check("md k x E60\r\nmg k c\r\n", "HD\r\nHD c60\r\n");
    client.check("ms k 1 E18446744073709551615\r\na\r\n", "HD\r\n");
    assert_eq!(client.gets("k").1, u64::MAX);
    client.check("ma counter N0 E70 c\r\n", "HD c70\r\n");
}

fn md_deletes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("md k k Oab\r\n", "NF kk Oab\r\n");
    client.set("k", "a");
    let cas = client.cas_of("k");
    client.check(format!("md k C{}\r\n", cas + 1), "EX\r\n");
    client.check(format!("md k C{cas} Oab k\r\n"), "HD Oab kk\r\n");
    client.check("mg k\r\n", "EN\r\n");
}

fn md_can_keep_an_empty_item(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("md k x\r\n", "NF\r\n");
    client.check("ms k 3 F7 T100\r\nabc\r\n", "HD\r\n");
    client.check("md k x\r\nmg k v f t\r\n", "HD\r\nVA 0 f0 t-1\r\n\r\n");
    client.check("ms k 1 ME\r\na\r\n", "NS\r\n");
    client.check("md k x I T200\r\nmg k s\r\n", "HD\r\nHD s0 X W\r\n");
}

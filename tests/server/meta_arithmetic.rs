//! `ma`.

use crate::support::driver::Driver;
use crate::support::server::Server;

crate::on_each_driver!(
    modes_and_deltas,
    a_miss_can_create_the_counter,
    ttl_and_token,
    quiet_hides_only_success,
);

fn modes_and_deltas(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ma k v Oab k t c\r\n", "NF Oab kk\r\n");
    client.set("k", "8");
    client.check("ma k\r\n", "HD\r\n");
    client.check("ma k v k Oab t\r\n", "VA 2 kk Oab t-1\r\n10\r\n");
    client.check("ma k MI D5 v\r\n", "VA 2\r\n15\r\n");
    client.check("ma k M+ D5 v\r\n", "VA 2\r\n20\r\n");
    client.check("ma k MD v\r\n", "VA 2\r\n19\r\n");
    client.check("ma k M- D20 v\r\n", "VA 1\r\n0\r\n");
    client.check("ma k D18446744073709551615\r\n", "HD\r\n");
    client.check("ma k D2 v\r\n", "VA 1\r\n1\r\n");
}

fn a_miss_can_create_the_counter(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ma k J5\r\n", "NF\r\n");
    client.check("ma k N100 J42 D5 v\r\n", "VA 2\r\n42\r\n");
    client.check("ma k N900 J42 D5 v\r\n", "VA 2\r\n47\r\n");
    client.check_ttl("k", 100);
    client.check("ma zero N0 MD v t\r\n", "VA 1 t-1\r\n0\r\n");
}

fn ttl_and_token(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "1");
    client.check_ttl_reply("ma k T100 t\r\n", 100);
    let cas = client.ask_number("ma k c\r\n", "HD c");
    assert_eq!(client.cas_of("k"), cas);
    let request = format!("ma k C{cas} v Oab\r\n");
    client.check(request.repeat(2), "VA 1 Oab\r\n4\r\nEX Oab\r\n");
    client.check_ttl("k", 100);
}

fn quiet_hides_only_success(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ma k q\r\n", "NF\r\n");
    client.check("ma k q N0 E5\r\n", "");
    client.check("ma k q C6\r\n", "EX\r\n");
    client.check("ma k q\r\nma k q v\r\nmg k v\r\n", "VA 1\r\n2\r\n");
    client.set("k", "text");
    let error = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
    client.check("ma k q\r\n", error);
}

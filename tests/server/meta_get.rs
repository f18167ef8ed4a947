//! `mg` and `me`. The flags for leases are in `leases`.

use crate::support::driver::Driver;
use crate::support::server::Server;

crate::on_each_driver!(
    flags_come_back_in_the_order_asked,
    a_miss_echoes_only_key_and_opaque,
    quiet_hides_only_misses,
    hit_before_is_reported_ahead_of_the_access,
    ttl_is_read_and_set_in_flag_order,
    a_matching_token_leaves_the_value_out,
    me_describes_an_item_without_accessing_it,
);

fn flags_come_back_in_the_order_asked(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("set k 7 0 5\r\nhello\r\n", "STORED\r\n");
    let (_, cas) = client.gets("k");
    client.check("mg k\r\n", "HD\r\n");
    client.check("mg k v\r\n", "VA 5\r\nhello\r\n");
    client.check("mg k s f t c k Oab\r\n", format!("HD s5 f7 t-1 c{cas} kk Oab\r\n"));
    client.check("mg k Oab k v c t f s\r\n", format!("VA 5 Oab kk c{cas} t-1 f7 s5\r\nhello\r\n"));
    client.set("empty", "");
    client.check("mg empty v s f\r\n", "VA 0 s0 f0\r\n\r\n");
}

fn a_miss_echoes_only_key_and_opaque(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("mg k\r\n", "EN\r\n");
    client.check("mg k v s t c f h l T100 R30\r\n", "EN\r\n");
    client.check("mg k s Oab v k\r\n", "EN Oab kk\r\n");
}

fn quiet_hides_only_misses(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    client.check(
        "mg x v q O1\r\nmg k v q O2\r\nmg y q k\r\nmg k q O4\r\nmn\r\n",
        "VA 1 O2\r\na\r\nHD O4\r\nMN\r\n",
    );
}

fn hit_before_is_reported_ahead_of_the_access(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    client.check("mg k h u\r\nmg k h u\r\n", "HD h0\r\nHD h0\r\n");
    client.check("mg k h\r\nmg k h\r\n", "HD h0\r\nHD h1\r\n");
    for access in ["get k\r\n", "gat 0 k\r\n"] {
        client.set("k", "b");
        client.check("mg k h u\r\n", "HD h0\r\n");
        client.check(access, "VALUE k 0 1\r\nb\r\nEND\r\n");
        client.check("mg k h\r\n", "HD h1\r\n");
    }
}

fn ttl_is_read_and_set_in_flag_order(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    let cas = client.cas_of("k");
    client.check_ttl_reply("mg k T100 t\r\n", 100);
    client.check_ttl_reply("mg k t T200\r\n", 100);
    client.check_ttl("k", 200);
    client.check("mg k T0 t c\r\n", format!("HD t-1 c{cas}\r\n"));
    client.check("mg k T-1 v\r\nmg k v\r\n", "VA 1\r\na\r\nEN\r\n");
}

fn a_matching_token_leaves_the_value_out(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    let cas = client.cas_of("k");
    client.check(format!("mg k v s C{cas} T100\r\n"), "HD s1\r\n");
    client.check_ttl("k", 100);
    client.set("k", "b");
    client.check(format!("mg k v s C{cas}\r\n"), "VA 1 s1\r\nb\r\n");
}

fn me_describes_an_item_without_accessing_it(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("me k\r\n", "EN\r\n");
    client.set("k", "a");
    let cas = client.cas_of("k");
    for fetched in ["no", "no", "yes"] {
        if fetched == "yes" {
            client.check("mg k\r\n", "HD\r\n");
        }
        let reply = client.ask("me k\r\n");
        let fields: Vec<_> = reply.split([' ', '=']).collect();
        let [
            "ME",
            "k",
            "exp",
            "-1",
            "la",
            la,
            "cas",
            token,
            "fetch",
            fetch,
            "cls",
            class,
            "size",
            size,
        ] = fields[..]
        else {
            panic!("{reply:?}");
        };
        assert_eq!((token, fetch), (&*cas.to_string(), fetched));
        assert!([la, class, size].iter().all(|n| n.parse::<u32>().is_ok()), "{reply:?}");
    }
}

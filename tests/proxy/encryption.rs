//! Encrypted values, through the proxy.

use std::fs;

use corecache::client::{Client, Raw};
use tempfile::tempdir;

use crate::support::data::{MIB, hit, seeded_bytes};
use crate::support::packet::{NOT_A_NUMBER, Packet, op};
use crate::support::proxy::{Node, Proxy, nodes, pool};

const ENCRYPT: &str = "encrypt = { prefix = 's', key_file = 'keys' }";

fn keys(masters: &[u8]) -> String {
    masters.iter().map(|byte| format!("{byte:02x}").repeat(32) + "\r\n").collect()
}

fn start(node: &Node, settings: &str) -> Proxy {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("keys"), keys(&[1])).unwrap();
    let text = format!("buffer_budget = 4\n{}", pool([node], &format!("{ENCRYPT}\n{settings}")));
    Proxy::start_in(directory, &text, "")
}

#[test]
fn clients_of_all_protocols_see_their_own_values_and_the_node_does_not() {
    for settings in ["", "near_cache = { prefix = 's' }"] {
        let [node] = nodes();
        let proxy = start(&node, settings);
        let (mut client, mut binary) = (proxy.connect(), proxy.server.connect_binary());
        client.check("set s 7 0 6\r\nsecret\r\n", "STORED\r\n");
        let requests = "get s\r\ngat 0 s\r\nmg s s v f k\r\nmg s s\r\nmg s v\r\ntouch s 0\r\n";
        let replies = "VALUE s 7 6\r\nsecret\r\nEND\r\n".repeat(2)
            + "VA 6 s6 f7 ks\r\nsecret\r\nHD s6\r\nVA 6\r\nsecret\r\nTOUCHED\r\n";
        client.check(requests.repeat(2), replies.repeat(2));
        let stored = node.connect().get("s").unwrap();
        assert!(stored.len() == 103 && !String::from_utf8_lossy(&stored).contains("secret"));
        let library = Client::builder([node.address]).encrypt("s", [[1; 32]]).build_blocking();
        let expected = Raw { bytes: b"secret".into(), flags: 7 };
        assert_eq!(library.unwrap().get("s").unwrap(), Some(expected));

        let token = client.cas_of("s");
        client.check(format!("ms s 0 s C{token}\r\n\r\nmg s v\r\n"), "HD s0\r\nVA 0\r\n\r\n");
        client.check("mg s:lease v N30\r\nget s:lease\r\n", "VA 0 W\r\n\r\nEND\r\n");
        for key in ["s:binary", "s with a space"] {
            binary.set(key, "value");
            binary.check_value(key, "value");
        }
        let large = seeded_bytes(1, MIB / 4);
        client.set("s", &large);
        let replies = [hit("s", &large).repeat(20), b"END\r\n".into()].concat();
        client.check(format!("get{}\r\n", " s".repeat(20)), replies);
    }
}

#[test]
fn what_a_node_cannot_do_is_refused_and_what_it_forges_is_a_miss() {
    let [node] = nodes();
    let proxy = start(&node, "");
    let (mut client, mut binary) = (proxy.connect(), proxy.server.connect_binary());
    client.set("s", "1");
    for command in ["incr s 1", "ma s N0", "append s 0 0 1\r\nx", "ms s 1 MP\r\nx"] {
        let line = client.ask(format!("{command}\r\n"));
        assert!(line.starts_with("CLIENT_ERROR") && line.contains("encrypted"), "{line}");
    }
    binary.check_fails(Packet::counter(op::INCR, "s", 1, 0, 0), NOT_A_NUMBER);
    assert_eq!(client.get("s").unwrap(), b"1");

    let mut direct = node.connect();
    let sealed = direct.get("s").unwrap();
    direct.set("s:swapped", sealed);
    direct.set("s:empty", "");
    client.check("get s:swapped s:empty\r\nmg s:swapped v Oid\r\n", "END\r\nEN Oid\r\n");
    binary.check_absent("s:swapped");
    assert_eq!(proxy.figure("pool:main:rejected_values"), 3.0);
    direct.check("ms s:empty 0 F77\r\n\r\nmd s:empty I\r\n", "HD\r\nHD\r\n");
    client.check("mg s:empty v f\r\nmg s:swapped v N30\r\n", "EN\r\nVA 0 W\r\n\r\n");
}

#[test]
fn a_reload_rotates_the_masters_and_a_bad_file_is_not_shown() {
    let [node] = nodes();
    let mut proxy = start(&node, "");
    let (mut client, file) = (proxy.connect(), proxy.directory.path().join("keys"));
    let mut reload = |text: String| {
        fs::write(&file, text).unwrap();
        proxy.reload(&format!("buffer_budget = 4\n{}", pool([&node], ENCRYPT)))
    };
    client.set("s:old", "1");
    reload(keys(&[2, 1]));
    client.set("s:new", "2");
    for (text, cause) in [("hunter2", "32 bytes"), ("none", "no key")] {
        let line = reload(text.into());
        assert!(line.contains(cause) && !line.contains("hunter2"), "{line}");
    }
    assert_eq!(client.get("s:old").unwrap(), b"1");
    reload(keys(&[2]));
    assert_eq!((client.get("s:old"), client.get("s:new")), (None, Some(b"2".into())));
}

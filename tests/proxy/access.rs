//! TLS and logins, towards the clients and towards the nodes.

use std::fs;

use rustls::version::TLS13;

use crate::support::proxy::{Node, Proxy, pool};
use crate::support::tls::{Authority, TlsClient};

#[test]
fn both_sides_can_have_tls_and_logins_of_their_own() {
    let (directory, authority) = (tempfile::tempdir().unwrap(), Authority::generate());
    authority.write_files(directory.path());
    let path = |name| directory.path().join(name).display().to_string();
    for (name, text) in
        [("users", "app:front\r\n"), ("node-users", "proxy:back"), ("secret", "\u{feff}back\r\n")]
    {
        fs::write(path(name), text).unwrap();
    }
    let [chain, key, authorities, users] =
        ["chain.pem", "key.pem", "ca.pem", "node-users"].map(path);
    let node = Node::start(&format!(
        "-Y {users} -Z -o ssl_chain_cert={chain},ssl_key={key},ssl_ca_cert={authorities},ssl_verify_mode=2"
    ));
    let settings = format!(
        "users = 'users'\n\
         tls = {{ certificate = 'chain.pem', key = 'key.pem', client_authorities = 'ca.pem' }}\n\
         [pools.main]\nnodes = 'tls://{}'\ntimeout = 30\nuser = 'proxy'\npassword_file = 'secret'\n\
         tls = {{ authorities = 'ca.pem', certificate = 'chain.pem', key = 'key.pem', name = 'localhost' }}",
        node.address
    );
    let mut proxy = Proxy::start_in(directory, &settings, "");
    let address = proxy.server.address;
    let connect = |identity| {
        let settings = authority.client(&TLS13, identity);
        TlsClient::greet(address, &settings, b"get k\r\n", b"CLIENT_ERROR unauthenticated\r\n")
    };
    assert!(connect(None).is_err());
    let mut client = connect(Some(authority.issue())).unwrap();
    client.send("set a 0 0 10\r\nproxy back\r\nflush_all\r\nset a 0 0 9\r\napp front\r\n");
    client.expect(
        "CLIENT_ERROR authentication failure\r\nCLIENT_ERROR unauthenticated\r\nSTORED\r\n",
    );
    proxy.server.process.wait_for_line("a login from 127.0.0.1:");
    let value = "v".repeat(500_000);
    client.check(
        format!("ms k 500000\r\n{value}\r\nmg k v\r\n"),
        format!("HD\r\nVA 500000\r\n{value}\r\n"),
    );
    proxy.server.process.signal(libc::SIGTERM);
    assert_eq!(client.read_to_end().expect("a drain ends TLS in order"), b"");
}

#[test]
fn a_node_that_refuses_the_login_is_named_in_the_error_and_the_log() {
    let users = crate::support::memcached::users_file("proxy:right");
    let node = Node::start(&format!("-Y {}", users.path().display()));
    let mut proxy = Proxy::start(&pool([&node], "user = 'proxy'\npassword = 'wrong'"));
    let reply = proxy.connect().ask("delete k\r\n");
    assert!(reply.starts_with("SERVER_ERROR") && reply.contains("refused the user"), "{reply}");
    proxy.server.process.wait_for_line("refused the user");
    proxy.reload(&pool([&node], "user = 'proxy'\npassword = 'right'"));
    crate::items::insist(&mut proxy.connect(), "delete k\r\n", &["NOT_FOUND"]);
}

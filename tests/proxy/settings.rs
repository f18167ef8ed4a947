//! The two kinds of file, `--check` and SIGHUP.

use std::fs;
use std::os::unix::net::UnixStream;

use crate::items::{fill, found, held};
use crate::support::client::Client;
use crate::support::proxy::{Proxy, list, nodes, pool, proxy_command};
use crate::support::server::Server;

/// Whether `--check` passes, and what it says.
fn check(flag: &str, text: impl AsRef<[u8]>) -> (bool, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let output = proxy_command(&format!("--check {flag}")).arg(file.path()).output().unwrap();
    assert!(matches!(output.status.code(), Some(0 | 64)));
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

const TOML: &str = "listen = '127.0.0.1:7' # größe\n\n[pools.main]\nnodes = ['a', 'b:1']\n";
const YAML: &str = "web:\n  listen: 127.0.0.1:7 # größe\n  servers:\n   - a:11211:1 one\n";

#[test]
fn files_are_read_as_editors_save_them() {
    for (flag, text, fault) in
        [("--config", TOML, "nodez = 1\n"), ("--twemproxy-config", YAML, "  hash: x\n")]
    {
        for (text, expected) in
            [(text.to_owned(), "listen on 127.0.0.1:7"), (format!("{text}{fault}"), "line 5: ")]
        {
            let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
            let saved: [Vec<u8>; _] = [
                windows.clone().into(),
                text.replace('\n', "\r").into(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ];
            for bytes in saved {
                let (_, said) = check(flag, bytes);
                assert!(said.contains(expected), "{said}");
            }
        }
    }
}

#[test]
fn a_size_can_be_spelt_in_any_way() {
    let nodes = nodes::<1>();
    for size in ["2097152", "2_097_152", "'2m'", "'2 MB'", "'2MiB'", "'2048k'"] {
        let proxy = Proxy::start(&format!("item_size = {size}\n{}", pool(&nodes, "")));
        proxy.connect().check_stats("stats settings", &[("item_size_max", "2097152")]);
    }
}

#[test]
fn a_fault_is_named_with_its_line_and_no_secret() {
    for (addition, expected) in [
        ("replicas = 9", "line 5: replicas: expected a number from 1 to 8"),
        ("timeout = 'soon'", "line 5: timeout: expected a time"),
        ("hash = 'sha1'", "line 5: hash: the hashes are md5,"),
        ("password = secret", "line 5: "),
        ("password = 'secret'", "line 3: this section needs a user"),
        ("dns = 'c'", "line 3: this section needs exactly one of"),
        ("gutter.nodes = [\n'c',\n'd:0']", "line 7: nodes: a port is 1 to 65535"),
        ("shadow = { nodes = 'c', share = 0 }", "a shadow's share is over 0"),
        ("tls.name = 'x'", "line 3: main: "),
        ("[pools.more]\nnodes = 'c'", "line 5: more: main has the same prefix"),
        ("[pools.more]\nprefix = 'p'\nnodes = ['c', 'c']", "c:11211: it is listed twice"),
        ("[pools.\"a\\u001b b\"]\nnodes = 'c'", "line 5: a pool's name"),
        ("[tls]\ncertificate = 'absent.pem'", "line 5: tls: cannot use"),
    ] {
        let (is_valid, said) = check("--config", format!("{TOML}{addition}"));
        assert!(
            !is_valid
                && said.contains(expected)
                && !said.contains("secret")
                && said.lines().count() == 1,
            "{said}"
        );
    }
}

#[test]
fn twemproxys_settings_work_or_are_refused_or_are_explained() {
    for (addition, is_valid, expected) in [
        ("  redis: true", false, "line 5: pool web, redis: this is a Redis pool"),
        ("  distribution: random", false, "line 5: pool web, distribution: random"),
        ("   - b:11211", false, "line 5: servers: expected HOST:PORT:WEIGHT"),
        ("   - b:11211:0", false, "line 5: servers: its weight"),
        ("   - b:11211:1 one", false, "another node has its name"),
        ("  listen: 127.0.0.1:8", false, "line 5: pool web, listen: it is set twice"),
        ("  colour: red", false, "no such setting"),
        ("other:\n  servers:\n   - a:1:1", false, "line 5: other: it needs listen"),
        ("  auto_eject_hosts: true", true, "no node is ejected"),
        ("  server_retry_timeout: 30000\n  redis: false\n  hash_tag: \"{}\"", true, "ignored"),
    ] {
        let (passes, said) = check("--twemproxy-config", format!("{YAML}{addition}\n"));
        assert!(passes == is_valid && said.contains(expected), "{said}");
    }
}

#[test]
fn each_pool_of_twemproxy_has_a_listener_of_its_own() {
    let (nodes, file) = (nodes::<2>(), tempfile::NamedTempFile::new().unwrap());
    let pool = |name, at: usize| {
        format!(
            "{name}:\n  listen: 127.0.0.1:0\n  timeout: 30000\n  servers:\n  - {}:1\n",
            nodes[at].address
        )
    };
    fs::write(&file, pool("a", 0) + &pool("b", 1)).unwrap();
    let proxy = Server::spawn(proxy_command("--twemproxy-config").arg(file.path()));
    let [mut a, mut b] = [0, 1].map(|at| Client::connect(proxy.addresses()[at].parse().unwrap()));
    fill(&mut a, 0..10, "a");
    fill(&mut b, 0..10, "b");
    a.check("flush_all\r\n", "OK\r\n");
    assert_eq!([held(&nodes[0], 0..10, "a").len(), held(&nodes[1], 0..10, "b").len()], [0, 10]);
}

#[test]
fn a_reload_drops_no_connection_and_a_bad_file_changes_nothing() {
    let nodes = nodes::<2>();
    let mut proxy = Proxy::start(&pool(&nodes[..1], ""));
    let mut client = proxy.connect();
    fill(&mut client, 0..10, "v");
    client.send("set half 0 0 2\r\na");
    let second = format!(
        "[pools.second]\nprefix = ['key1', 'x']\ntimeout = 30\nnodes = {}",
        list(&nodes[1..])
    );
    let said = proxy.reload(&pool(&nodes[..1], &format!("{second}\nreplicas = 0")));
    assert!(
        said.contains("keeping the old settings") && said.contains("line 8: replicas"),
        "{said}"
    );
    let taken = proxy.directory.path().join("file");
    fs::write(&taken, "").unwrap();
    let said = proxy.reload(&format!("listen = {taken:?}\n{}", pool(&nodes[1..], "")));
    assert!(said.contains("keeping the old settings: cannot listen"), "{said}");
    assert_eq!(
        (found(&mut proxy.connect(), 0..10, "v").len(), proxy.figure("failed_reloads")),
        (10, 2.0)
    );

    let socket = proxy.directory.path().join("socket");
    assert!(
        proxy
            .reload(&format!("listen = {socket:?}\n{}", pool(&nodes[..1], &second)))
            .starts_with("reloaded")
    );
    client.check("b\r\n", "STORED\r\n");
    fill(&mut client, 0..10, "w");
    assert_eq!(held(&nodes[1], 0..10, "w"), [1]);
    UnixStream::connect(&socket).unwrap();
}

#[test]
fn a_key_that_no_pool_takes_misses_and_cannot_be_written() {
    let nodes = nodes::<1>();
    let proxy = Proxy::start(&pool(&nodes, "prefix = 'a:'"));
    proxy.connect().check(
        "ms a:1 1\r\nv\r\nmg b\r\nmd b\r\n",
        "HD\r\nEN\r\nSERVER_ERROR no pool takes this key\r\n",
    );
}

#[test]
fn the_examples_of_the_docs_and_of_the_package_are_valid() {
    let docs = include_str!("../../docs/proxy.md");
    let examples: Vec<_> =
        docs.split("```toml\n").skip(1).map(|it| it.split("```").next().unwrap()).collect();
    assert!(!examples.is_empty());
    for text in examples.into_iter().chain([include_str!("../../packaging/corecache-proxy.toml")]) {
        let (is_valid, said) = check("--config", text);
        assert!(is_valid, "{said}");
    }
    assert!(
        check("--twemproxy-config", include_str!("../../docs/examples/routers/nutcracker.yml")).0
    );
}

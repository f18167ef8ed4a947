//! `--tenants`

use std::fs;

use rcgen::DnType;
use rustls::version::TLS13;
use tempfile::{TempDir, tempdir};

use crate::support::client::Client;
use crate::support::data::{MIB, quiet_set, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::packet::{Packet, op};
use crate::support::server::{Server, corecache, refusal};
use crate::support::time::wait_until;
use crate::support::tls::{Authority, TlsClient};

crate::on_each_driver!(no_command_reaches_the_keys_of_another, a_flood_evicts_only_the_flooder);

const TENANTS: &str = r#"
[tenants.web]
memory = 8
password = "web-secret"
certificate = "web.example"

[tenants.jobs]
memory = 8
password = "jobs-secret"
certificate = "Batch Jobs"

[tenants.ops]
memory = 2
password = "ops-secret"
admin = true
"#;

struct Site {
    server: Server,
    directory: TempDir,
}

impl Site {
    fn start(flags: &str) -> Self {
        Self::start_in(tempdir().unwrap(), flags)
    }

    fn start_in(directory: TempDir, flags: &str) -> Self {
        fs::write(directory.path().join("tenants.toml"), TENANTS).unwrap();
        fs::write(directory.path().join("users"), "root:root-secret\n").unwrap();
        let mut command = corecache(&format!("-t 3 -A -Y users --tenants tenants.toml {flags}"));
        Self { server: Server::spawn(command.current_dir(&directory)), directory }
    }

    fn log_in(&self, name: &str) -> Client {
        let mut client = self.server.connect();
        client.check(
            store_command("set", "auth", format!("{name} {name}-secret").as_bytes()),
            "STORED\r\n",
        );
        client
    }

    /// Returns the line that the server logs.
    fn reload(&mut self, text: &str) -> String {
        fs::write(self.directory.path().join("tenants.toml"), text).unwrap();
        self.server.process.signal(libc::SIGHUP);
        let mut lines =
            std::iter::from_fn(|| self.server.process.next_log_line().map(String::from));
        lines.find(|line| line.contains("tenants")).unwrap()
    }
}

/// All that some commands answer.
fn transcript(client: &mut Client, commands: &str) -> String {
    client.send(format!("{commands}\r\nmn\r\n"));
    let lines = std::iter::repeat_with(|| client.read_bare_line());
    lines.take_while(|line| line.trim_end() != "MN").collect()
}

/// On the key that both have, and on the one that only the other has.
const KEY_COMMANDS: &[&str] = &[
    "get K",
    "gets K",
    "gat 1 K",
    "gats 1 K",
    "touch K 1",
    "incr K 1",
    "decr K 1",
    "append K 0 0 1\r\n1",
    "prepend K 0 0 1\r\n1",
    "replace K 0 0 1\r\n1",
    "cas K 0 0 1 1024\r\n1",
    "mg K v f t T1",
    "me K",
    "ma K v",
    "md K I",
    "md K",
    "delete K",
    "mg K N30 v",
    "add K 0 0 1\r\n1",
    "set K 0 0 1\r\n1",
    "ms K 1 Gtag\r\n1",
    "flush_prefix K",
];
const OWN_COMMANDS: &[&str] = &[
    "stats",
    "stats slabs",
    "stats items",
    "stats sizes",
    "stats shards",
    "stats latency",
    "stats hotkeys",
    "stats mrc",
    "stats detail on",
    "stats detail dump",
    "stats cachedump 1 0",
    "lru_crawler metadump all",
    "lru_crawler mgdump all",
    "flush_tag tag",
    "flush_all 1",
    "flush_all",
    "stats reset",
    "stats detail off",
    "version",
    "slabs reassign 1 2",
];
const ADMIN_COMMANDS: &[&str] = &[
    "stats settings",
    "stats conns",
    "stats tenants",
    "verbosity 1",
    "cache_memlimit 32",
    "refresh_certs",
    "shutdown",
    "shutdown graceful",
];

fn no_command_reaches_the_keys_of_another(driver: Driver) {
    let site = Site::start(&format!("-o track_sizes --io {}", driver.name()));
    let mut spy = site.log_in("jobs");
    let mut watcher = site.log_in("jobs");
    assert_eq!(watcher.ask("watch fetchers mutations deletions evictions\r\n"), "OK");
    let mut victims = ["web", "root"].map(|name| site.log_in(name));
    victims[0].check("stats detail on\r\n", "OK\r\n");
    for victim in &mut victims {
        victim.check(
            "ms both 12 Gtag\r\n777777777777\r\nms hidden:k 12\r\n777777777777\r\n",
            "HD\r\nHD\r\n",
        );
        victim.check("mg hidden:k\r\n".repeat(3000), "HD\r\n".repeat(3000));
    }
    let mut readers = [(); 3].map(|()| site.log_in("root"));
    wait_until("other cores have read the key", || {
        (0..99).for_each(|at| assert!(readers[at % 3].get("hidden:k").is_some()));
        victims[1].stat("shard_claims") > 300
    });
    assert!((0..6).all(|_| site.log_in("ops").get("hidden:k").is_none()));
    spy.check_stats(
        "stats",
        &[
            ("curr_items", "0"),
            ("get_hits", "0"),
            ("curr_connections", "2"),
            ("limit_maxbytes", "8388608"),
        ],
    );
    spy.set("both", "1");
    assert!(watcher.read_bare_line().contains("key=both status=not_found"));
    assert!(transcript(&mut spy, "stats hotkeys").contains("key both"));
    for command in OWN_COMMANDS {
        let answer = transcript(&mut spy, command);
        assert!(!answer.contains("hidden") && !answer.contains("ERROR"), "{command}: {answer}");
    }
    for (key, command) in
        ["both", "hidden:k"].iter().flat_map(|key| KEY_COMMANDS.iter().map(move |it| (key, it)))
    {
        let answer = transcript(&mut spy, &command.replace('K', key));
        assert!(!answer.contains("77777") && !answer.contains("ERROR"), "{command}: {answer}");
    }
    for command in ADMIN_COMMANDS {
        spy.check(format!("{command}\r\n"), "CLIENT_ERROR this command needs an admin\r\n");
    }
    spy.check("watch connevents\r\n", "CLIENT_ERROR connevents cannot be watched by a tenant\r\n");
    for victim in &mut victims {
        victim
            .check("mg both v t\r\nmg hidden:k v t\r\n", "VA 12 t-1\r\n777777777777\r\n".repeat(2));
    }
    victims[0].check_stats("stats", &[("get_hits", "3002"), ("curr_items", "2")]);
}

#[test]
fn a_binary_client_logs_in_to_the_same_space_and_no_other() {
    let site = Site::start("");
    site.log_in("web").set("k", "of web");
    let login = |name: &str, password: &str| {
        Packet::keyed(op::SASL_AUTH, "PLAIN").value(format!("\0{name}\0{password}"))
    };
    let get = Packet::keyed(op::GET, "k");
    let [mut jobs, mut web] = [(); 2].map(|()| site.server.connect_binary());
    assert_eq!(
        [jobs.ask(&login("jobs", "jobs-secret")), web.ask(&login("web", "web-secret"))]
            .map(|it| it.status),
        [0; 2]
    );
    jobs.check_absent("k");
    jobs.set("k", "1");
    for change in [
        Packet::counter(op::INCR, "k", 1, 0, 0),
        Packet::keyed(op::APPEND, "k").value("x"),
        Packet::keyed(op::DELETE, "k"),
        Packet::new(op::FLUSH),
    ] {
        assert_eq!(jobs.ask(&change).status, 0);
    }
    web.check_value("k", "of web");
    assert_eq!(jobs.stats("")["cmd_set"], "2");
    for page in ["settings", "conns", "tenants"] {
        assert_ne!(jobs.ask(&Packet::keyed(op::STAT, page)).status, 0);
    }
    // A wrong password locks a connection, and so does a change of tenant.
    for second in [login("web", "jobs-secret"), login("ops", "ops-secret")] {
        let mut wire = site.server.connect();
        wire.send([login("web", "web-secret").encode(), second.encode(), get.encode()].concat());
        assert_eq!([(); 3].map(|()| Packet::read(&mut wire).status), [0, 0x20, 0x20]);
    }
}

#[test]
fn a_delayed_flush_takes_one_space_even_across_a_restart() {
    let mut site = Site::start("-e cache");
    ["web", "jobs"].iter().for_each(|name| site.log_in(name).set("k", "v"));
    site.log_in("jobs").check("flush_all 2\r\n", "OK\r\n");
    site.server.process.signal(libc::SIGTERM);
    site.server.process.wait();
    let site = Site::start_in(site.directory, "-e cache");
    let mut jobs = site.log_in("jobs");
    wait_until("the flush comes", || jobs.ask("touch k 0\r\n") == "NOT_FOUND");
    assert!(site.log_in("web").get("k").is_some());
}

#[test]
fn a_removed_tenant_gives_its_memory_back() {
    let mut site = Site::start("");
    site.log_in("jobs")
        .check((0..150_000).map(|it| quiet_set(&format!("k{it}"), 1)).collect::<String>(), "");
    let mut ops = site.log_in("ops");
    assert!(ops.stat("hash_bytes") > 500_000);
    site.reload(&TENANTS.replace("jobs", "new"));
    wait_until("its pages are gone", || {
        let stats = ops.stats("stats shards");
        (0..3).all(|core| stats[&format!("{core}:bytes")].parse::<u32>().unwrap() < 40_000)
    });
}

#[test]
fn a_certificate_names_its_tenant() {
    let (authority, directory) = (Authority::generate(), tempdir().unwrap());
    authority.write_files(directory.path());
    let options = "ssl_chain_cert=chain.pem,ssl_key=key.pem,ssl_ca_cert=ca.pem,ssl_verify_mode=1";
    let site = Site::start_in(directory, &format!("-Z -o {options}"));
    let connect = |dns_name: &str, common_name: &str, reply: &str| {
        let mut params = rcgen::CertificateParams::new([dns_name.into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, common_name);
        let settings = authority.client(&TLS13, Some(authority.issue_for(params)));
        TlsClient::greet(site.server.address, &settings, b"mg k\r\n", reply.as_bytes()).unwrap()
    };
    connect("WEB.example", "x", "EN\r\n").check("ms k 1\r\nw\r\n", "HD\r\n");
    connect("x.example", "Batch Jobs", "EN\r\n").check("ms k 1\r\nj\r\n", "HD\r\n");
    let mut stranger = connect("x.example", "x", "CLIENT_ERROR unauthenticated\r\n");
    stranger.check("set a 0 0 14\r\nweb web-secret\r\nmg k v\r\n", "STORED\r\nVA 1\r\nw\r\n");
}

fn a_flood_evicts_only_the_flooder(driver: Driver) {
    let site = Site::start(&format!("--io {}", driver.name()));
    let [mut web, mut jobs, mut ops] = ["web", "jobs", "ops"].map(|name| site.log_in(name));
    let kept = seeded_bytes(1, 50_000);
    (0..100).for_each(|number| web.set(&format!("k{number}"), &kept));
    for number in 0..300 {
        let value = seeded_bytes(number, [10, 20_000, 900_000][number as usize % 3]);
        jobs.set(&format!("k{number}"), &value);
        // Another shard may take its pages at once.
        assert!(jobs.get(&format!("k{number}")).is_none_or(|found| found == value));
    }
    assert!((0..100).all(|number| web.get(&format!("k{number}")).as_ref() == Some(&kept)));
    assert!(jobs.stat("evictions") > 50 && jobs.stat("bytes") <= 8 * MIB as u64);
    let expected = [
        ("web:curr_items", "100"),
        ("web:evictions", "0"),
        ("jobs:cmd_set", "300"),
        ("jobs:limit_maxbytes", "8388608"),
        ("web:curr_connections", "1"),
    ];
    ops.check_stats("stats tenants", &expected);
    ops.check_stats("stats", &[("cmd_set", "400"), ("limit_maxbytes", "67108864")]);
    ops.check("flush_all\r\n", "OK\r\n");
    assert_eq!((web.get("k0"), jobs.get("k299")), (None, None));
}

#[test]
fn a_reload_adds_resizes_and_removes_and_a_bad_file_changes_nothing() {
    let mut site = Site::start("");
    let [mut web, mut jobs, mut ops] = ["web", "jobs", "ops"].map(|name| site.log_in(name));
    web.check(
        (0..6000).map(|it| quiet_set(&format!("k{it}"), "v".repeat(1000))).collect::<String>(),
        "",
    );
    jobs.set("k", "v");
    let line = site.reload(&TENANTS.replace("memory = 2", "memory = two"));
    assert!(line.contains("keeping the old tenants") && line.contains("line 13"), "{line}");
    assert!(site.log_in("jobs").get("k").is_some());

    let changed = TENANTS
        .replacen("memory = 8", "memory = 2", 1)
        .replace("jobs", "new")
        .replace("admin = true", "");
    assert_eq!(site.reload(&changed), "tenants reloaded");
    jobs.expect_last("");
    wait_until("web has shrunk", || web.stat("bytes") <= 2 * MIB as u64);
    ops.check("stats tenants\r\n", "CLIENT_ERROR this command needs an admin\r\n");
    site.log_in("new").check("mg k\r\nms k 1\r\nv\r\n", "EN\r\nHD\r\n");
    let refusal = site.server.connect().ask(store_command("set", "a", b"jobs jobs-secret"));
    assert_eq!(refusal, "CLIENT_ERROR authentication failure");

    site.reload(TENANTS);
    site.log_in("jobs").check("mg k\r\nms k 1\r\nv\r\nmg k\r\n", "EN\r\nHD\r\nHD\r\n");
}

#[test]
fn spaces_tags_and_invalidations_outlast_a_restart() {
    let mut site = Site::start("-e cache");
    for name in ["web", "jobs", "root"] {
        let sets = ["own", "tagged", "gone:a", "gone-too"]
            .map(|key| format!("ms {key} {} q G{key}\r\n{name}\r\n", name.len()));
        site.log_in(name)
            .check(sets.concat() + "flush_prefix gone:\r\nflush_tag gone-too\r\n", "OK\r\nOK\r\n");
    }
    site.server.process.signal(libc::SIGTERM);
    site.server.process.wait();
    let site = Site::start_in(site.directory, "-e cache -t 2");
    for name in ["web", "jobs", "root"] {
        let mut client = site.log_in(name);
        assert_eq!(client.get("own").unwrap(), name.as_bytes());
        client.check(
            "get gone:a gone-too\r\nmg tagged\r\nflush_tag tagged\r\nmg tagged\r\n",
            "END\r\nHD\r\nOK\r\nEN\r\n",
        );
    }
}

#[test]
fn flags_that_cannot_keep_tenants_apart_are_refused() {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("t"), TENANTS).unwrap();
    for (flags, cause) in [
        ("-U -1", "UDP cannot be authenticated"),
        ("-m 16", "line 12: the tenants' memory adds up"),
    ] {
        let line = refusal(corecache(&format!("-t 2 --tenants t {flags}")).current_dir(&directory));
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn the_change_feed_stays_within_its_tenant() {
    let site = Site::start("");
    assert_eq!(site.server.connect().ask("subscribe\r\n"), "CLIENT_ERROR unauthenticated");
    let mut feeds = ["web", "jobs"].map(|name| crate::feed::subscriber(site.log_in(name), ""));
    site.log_in("web").set("k", "1");
    site.log_in("jobs").check("flush_all\r\n", "OK\r\n");
    assert_eq!(crate::feed::changes(&mut feeds[0], 0), ["set k"]);
    assert_eq!(crate::feed::changes(&mut feeds[1], 0), ["flush_all"; 3]);
    assert_eq!(feeds[0].stat("feed_subscribers"), 1);
}

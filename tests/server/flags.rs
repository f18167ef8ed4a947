//! The command line and the environment.

use std::net::Ipv4Addr;

use crate::procfs::{self, Status};
use crate::support::driver::{Driver, skip};
use crate::support::server::{Server, corecache, refusal, reserve_address};

crate::on_each_driver!(every_thread_drops_root_for_the_given_user,);

#[test]
fn memcached_flags_work_in_short_and_long_form() {
    for flags in [
        "-l 127.0.0.1 -p PORT -m 32 -t 3 -c 100 -I 2m -v",
        "--listen 127.0.0.1 --port PORT --memory-limit 32 --threads 3 --conn-limit 100 \
         --max-item-size 2097152 --verbose",
    ] {
        let (_held, address) = reserve_address();
        let port = address.port().to_string();
        let server =
            Server::spawn(corecache(&flags.replace("PORT", &port)).env_remove("CORECACHE_LISTEN"));
        assert_eq!(server.address, address);
        server.connect().check_stats(
            "stats settings",
            &[
                ("tcpport", &port),
                ("maxbytes", "33554432"),
                ("num_threads", "3"),
                ("maxconns", "100"),
                ("item_size_max", "2097152"),
                ("verbosity", "1"),
            ],
        );
    }
}

#[test]
fn the_default_address_is_loopback() {
    let server = Server::spawn(corecache("-t 1 -p -1").env_remove("CORECACHE_LISTEN"));
    assert_eq!(server.address.ip(), Ipv4Addr::LOCALHOST);
}

#[test]
fn the_environment_sets_the_address_unless_a_flag_does() {
    let (_held, address) = reserve_address();
    let start =
        |flags| Server::spawn(corecache(flags).env("CORECACHE_LISTEN", address.to_string()));
    let from_environment = start("-t 1");
    assert_eq!(from_environment.address, address);
    assert_ne!(start("-t 1 -l 127.0.0.1:0").address, address);
}

#[test]
fn version_and_help_print_and_exit() {
    let stdout_of = |flag| {
        let output = corecache(flag).output().unwrap();
        assert!(output.status.success(), "{flag}");
        String::from_utf8(output.stdout).unwrap()
    };
    let version = concat!("corecache ", env!("CARGO_PKG_VERSION"), "\n");
    assert_eq!(stdout_of("--version"), version);
    // The default port may belong to a real cache on this machine, so no test binds it.
    assert!(stdout_of("--help").contains("11211"));
    assert_eq!(stdout_of("-V"), version);
    assert_eq!(stdout_of("-i"), include_str!("../../LICENSE"));
    for document in ["--generate man", "--generate bash", "--generate zsh", "--generate fish"] {
        assert!(stdout_of(document).contains("pidfile"), "{document}");
    }
}

#[test]
fn help_names_the_features_that_exist_and_no_others() {
    let help = String::from_utf8(corecache("-h").output().unwrap().stdout).unwrap();
    for feature in ["enable-ssl", "sasl", "unix-socket", "idle_timeout", "memory-file", "ext_path"]
    {
        assert!(help.contains(feature), "{feature}");
    }
    for feature in ["proxy", "drop_privileges"] {
        assert!(!help.contains(feature), "{feature}");
    }
}

#[test]
fn helm_arguments_serve_and_an_ignored_option_is_logged_once() {
    let args = ["-m 256", "-I 5m", "-t 1", "--extended=modern,track_sizes", "-o modern"];
    let server = Server::spawn(corecache("").args(args));
    let [ignored, _started] = server.process.log() else { panic!("expected two lines") };
    assert!(ignored.starts_with("ignoring -o modern: "), "{ignored}");
    let sizes = [("maxbytes", "268435456"), ("item_size_max", "5242880")];
    server.connect().check_stats("stats settings", &sizes);
}

#[test]
fn sasl_needs_a_file_of_passwords() {
    let line = refusal(corecache("-S").env_remove("MEMCACHED_SASL_PWDB"));
    assert!(line.contains("MEMCACHED_SASL_PWDB") && line.contains("sasldb"), "{line}");

    let file = tempfile::NamedTempFile::new().unwrap();
    let with_file = |flags, text| {
        std::fs::write(&file, text).unwrap();
        let mut command = corecache(flags);
        command.env("MEMCACHED_SASL_PWDB", file.path());
        command
    };
    assert!(with_file("-S --check", "web@host:secret\n").output().unwrap().status.success());
    let line = refusal(&mut with_file("-S --check", "web:secret\nsecret\n"));
    assert!(line.contains("line 2") && !line.contains("secret"), "{line}");
    assert!(refusal(&mut with_file("-S -B ascii", "web:secret")).contains("text client"));
    assert!(refusal(&mut with_file("-S -U -1", "web:secret")).contains("UDP"));
}

#[test]
fn a_bad_flag_gives_one_line_that_names_the_fault() {
    for (flags, fault) in [
        ("--no-such-flag", "--no-such-flag"),
        ("--thraeds 4", "--threads"),
        ("-p 70000", "70000"),
        ("-m lots", "lots"),
        ("-m", "memory"),
        ("-t 0", "thread"),
        ("-c many", "many"),
        ("-I 1x", "1x"),
        ("-m 16 -I 64m", "item"),
        ("--io fastest", "fastest"),
        ("--cpus first", "first"),
        ("--cpus 99999", "99999"),
        ("-l 127.0.0.1:port", "127.0.0.1:port"),
        ("-l proto[http]:127.0.0.1:0", "negotiating"),
        ("-l notls:127.0.0.1:0", "need -Z"),
        ("-p 0", "TCP off"),
        ("-c -1", "conn-limit"),
        ("-a 999", "octal"),
        ("-f 1", "above 1"),
        ("-B http", "ascii"),
        ("-Z", "ssl_chain_cert"),
        ("-Y no-such-file", "no-such-file"),
        ("-e no-such-directory/cache", "no-such-directory"),
        ("--memory-file-key key", "needs -e"),
        ("-e cache --rekey", "needs --memory-file-key"),
        ("-o modern,proxy_config=routes.lua", "there is no proxy"),
        ("-o proxy_config=routes.lua", "no proxy"),
        ("-o no_such_option", "no_such_option"),
        ("-o idle_timeout=soon", "idle_timeout"),
    ] {
        let line = refusal(&mut corecache(flags));
        assert!(line.contains(fault), "{flags}: {line:?}");
    }
}

fn every_thread_drops_root_for_the_given_user(driver: Driver) {
    if Status::own().numbers("Uid")[1] != 0 {
        return skip("only root can change user");
    }
    for flags in ["-t 2 -u nobody", "-t 2 --user nobody"] {
        let server = Server::with_flags(driver, flags);
        server.connect().set("k", "a");
        for thread in procfs::threads(server.process.pid()) {
            for ids in ["Uid", "Gid", "Groups"] {
                assert!(!thread.numbers(ids).contains(&0), "{ids} of {}", thread.name());
            }
        }
    }
    let line = refusal(&mut corecache("-u no-such-user"));
    assert!(line.contains("no-such-user"), "{line:?}");
}

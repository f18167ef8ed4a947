//! Nothing here binds a socket, so any address may be named.

use clap::CommandFactory;
use tempfile::NamedTempFile;

use super::flags::Flags;
use super::options::{TABLE, Treatment};
use super::*;

fn try_config(flags: &str) -> Result<Config, String> {
    Config::from_args(flags.split_whitespace()).map_err(|error| error.message)
}

fn config(flags: &str) -> Config {
    try_config(flags).unwrap()
}

fn addresses(flags: &str) -> String {
    let listeners = config(flags).listeners;
    listeners.iter().map(|each| each.address.to_string()).collect::<Vec<_>>().join(" ")
}

fn notices(flags: &str) -> String {
    config(flags).notices.into_iter().map(|(_, line)| line + "\n").collect()
}

fn auth_flag() -> (String, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, "web:secret\n").unwrap();
    (format!("-Y {}", file.path().display()), file)
}

#[test]
fn switches_and_numbers_reach_their_fields() {
    let switches = |c: &Config| {
        let off = [c.evicts, c.has_cas, c.allows_flush, c.allows_dumps, c.allows_watch];
        [off.map(|is_on| !is_on).as_slice(), &[c.allows_shutdown, c.preallocates, c.tracks_sizes]]
            .concat()
    };
    for (index, flag) in
        ["-M", "-C", "-F", "-X", "-W", "-A", "-L", "-otrack_sizes"].iter().enumerate()
    {
        let expected: Vec<_> = (0..8).map(|other| other == index).collect();
        assert_eq!(switches(&config(flag)), expected, "{flag}");
    }
    let c = config("-b 9 -R 20 -f 1.5 -n 96 -D - -m 1G -I 512K -o idle_timeout=30 --conn=5");
    assert_eq!((c.backlog, c.requests_per_turn, c.connections_max), (9, 20, 5));
    assert_eq!((c.growth_factor, c.smallest_item_bytes), (Some(1.5), Some(96)));
    assert_eq!((c.memory_bytes, c.item_bytes_max), (1 << 30, 512 << 10));
    assert_eq!((c.detail_delimiter, c.idle_timeout_secs), (Some(b'-'), Some(30)));
    assert_eq!(config("-o idle_timeout=0").idle_timeout_secs, None);
}

#[test]
fn every_size_takes_every_unit() {
    let c = config("-m 1.5GiB -I 2MB -n 1kb --buffer-budget 64Mi");
    assert_eq!([c.memory_bytes, c.item_bytes_max, c.buffer_bytes], [1536 << 20, 2 << 20, 64 << 20]);
    assert_eq!(c.smallest_item_bytes, Some(1024));
    assert_eq!((config("-m 2 GB").memory_bytes, notices("-m 2 GB")), (2 << 30, String::new()));
}

#[test]
fn stray_words_cost_one_warning_and_a_misspelt_flag_gets_a_suggestion() {
    let line = "-m 32 >> /var/log/memcached.log 2>&1 -l 127.0.0.1, ::1 -c 9";
    let words = r#"">>" "/var/log/memcached.log" "2>&1" "::1""#;
    assert_eq!(notices(line), format!("ignoring {words}: neither a flag nor a flag's value\n"));
    assert_eq!((addresses(line), config(line).connections_max), ("127.0.0.1:11211".into(), 9));
    assert!(notices("a\u{1b}[2J").contains(r"a\u{1b}[2J"));
    for (flags, hint) in [
        ("--thraeds 4", "'--threads'"),
        ("--eviction adaptiv", "'adaptive'"),
        ("-o modern, ssl_verify_mode=2", "belongs to -o"),
        ("\u{2013}m 64", "ASCII dash"),
    ] {
        let error = try_config(flags).unwrap_err();
        assert!(error.contains(hint) && !error.contains('\n'), "{error}");
    }
}

#[test]
fn two_sockets_on_one_port_are_refused() {
    for flags in [
        "-l 0.0.0.0,127.0.0.1",
        "-l ::1,::",
        "-p 9000 --metrics 127.0.0.1:9000",
        "-l 0.0.0.0 -t 2 --shard-ports 9000 --metrics 127.0.0.1:9001",
        "-p 0 -U 7 -l 127.0.0.1,0.0.0.0",
    ] {
        assert!(try_config(flags).unwrap_err().contains("need the same port"), "{flags}");
    }
    for flags in ["-l 0.0.0.0,::1", "-l 0.0.0.0:0,127.0.0.1:0", "-p 8 -U 9 --metrics 127.0.0.1:9"] {
        assert!(try_config(flags).is_ok(), "{flags}");
    }
}

#[test]
fn a_comment_after_a_password_and_a_tenant_with_no_login_are_warnings() {
    let (auth, file) = auth_flag();
    std::fs::write(&file, "ops:a#b\nweb:secret # the shop\n").unwrap();
    let lines = notices(&format!("{auth} -S"));
    assert!(
        lines.contains("line 2: the # and all after it") && !lines.contains("secret"),
        "{lines}"
    );
    assert_eq!(lines.lines().count(), 1);
    std::fs::write(&file, "[tenants.web]\nmemory = 8\ncertificate = 'c'").unwrap();
    let warns = |flags: &str| {
        notices(&format!("-t 1 --tenants {} {flags}", file.path().display()))
            .contains("web cannot log")
    };
    let tls = "-Z -o ssl_chain_cert=a.pem,ssl_ca_cert=b.pem";
    assert!(warns("") && warns(tls) && !warns(&format!("{tls},ssl_verify_mode=1")));
}

#[test]
fn a_value_beyond_what_exists_is_adjusted_with_a_notice() {
    let c = config("-R 500 -f 1.001 -Z -o ssl_chain_cert=a.pem,ssl_min_version=0");
    assert_eq!((c.requests_per_turn, c.growth_factor), (256, Some(1.03)));
    assert!(c.tls.unwrap().allows_tls_1_2);
    assert_eq!(c.notices.len(), 3);
}

#[test]
fn ports_and_addresses_combine_as_in_memcached() {
    for (flags, expected) in [
        ("-l 127.0.0.1", "127.0.0.1:11211"),
        ("-l 127.0.0.1 -p -1", "127.0.0.1:0"),
        ("-l 127.0.0.1 -U 7", "127.0.0.1:7 udp:127.0.0.1:7"),
        ("-l 127.0.0.1 -U -1 -p 8", "127.0.0.1:8 udp:127.0.0.1:0"),
        ("-l 127.0.0.1:9 -U 7 -p 0", "udp:127.0.0.1:9"),
        ("-p 8 -l 127.0.0.1,::1;[::1]:9 -l [::1] -l 127.0.0.1:8", "127.0.0.1:8 [::1]:8 [::1]:9"),
        ("-l 127.0.0.1:0,127.0.0.1:-1", "127.0.0.1:0 127.0.0.1:0"),
        ("-l tag[a]:127.0.0.1:8,proto[ascii]:tag_b_:[::1]:9", "127.0.0.1:8 [::1]:9"),
        ("-s a.sock -l 127.0.0.1 -p 8 -U 7", "unix:a.sock"),
    ] {
        assert_eq!(addresses(flags), expected, "{flags}");
    }
    assert!(addresses("-l *:8").starts_with("0.0.0.0:8"));
    assert!(addresses("-l localhost:8").starts_with("127.0.0.1:8"));
    let socket = Address::Unix { path: "a.sock".into(), mode: 0o770 };
    assert_eq!(config("-s a.sock -a 0770").listeners[0].address, socket);
    assert!(try_config("-l [::1]:8,proto[binary]:[::1]:8").unwrap_err().contains("twice"));
}

#[test]
fn prefixes_choose_the_tls_of_each_listener() {
    use ClientCertificate::{Optional, Required};
    let tls = "-Z -o ssl_chain_cert=a.pem,ssl_verify_mode=1,ssl_min_version=3";
    let c = config(&format!("{tls} -U 7 -l [::1]:1,notls:[::1]:2,btls:[::1]:3,mtls:[::1]:4"));
    let chosen: Vec<_> = c.listeners.iter().map(|listener| listener.tls).collect();
    assert_eq!(chosen[..4], [Some(Optional), None, Some(ClientCertificate::None), Some(Required)]);
    assert_eq!(chosen[4..], [None; 4]);
    assert!(c.tls.is_some_and(|tls| tls.key == tls.chain && !tls.allows_tls_1_2));
    assert!(notices(&format!("{tls} -l ::1 -U 7")).contains("udp:[::1]:7 is not encrypted"));
    assert!(try_config(&format!("{tls} -p 0 -U 7")).unwrap_err().contains("needs TCP"));
    assert!(notices("-o ssl_chain_cert=a.pem").contains("TLS is off"));
}

#[test]
fn an_auth_file_leaves_only_what_can_be_authenticated() {
    let (auth, _file) = auth_flag();
    let protocols =
        |flags| try_config(&format!("{auth} {flags}")).map(|c| c.listeners[0].protocols);
    assert_eq!(protocols(""), Ok(Protocols::Text));
    assert_eq!(protocols("-l proto[negotiating]:::1"), Ok(Protocols::Text));
    assert_eq!(protocols("-S"), Ok(Protocols::Both));
    assert_eq!(protocols("-S -B binary"), Ok(Protocols::Binary));
    assert!(protocols("-B binary").unwrap_err().contains("add -S"));
    assert!(protocols("-l proto[binary]:::1").unwrap_err().contains("add -S"));
    assert!(protocols("-U 7").unwrap_err().contains("UDP"));
    assert!(config(&auth).passwords.text.unwrap().credentials.accept(b"web", b"secret"));
}

#[test]
fn an_open_address_beyond_loopback_is_a_warning() {
    let (auth, _file) = auth_flag();
    let warns = |flags: &str| notices(flags).contains("has no authentication");
    assert!(warns("-l 0.0.0.0") && warns("-l ::1,192.0.2.1") && warns("-l :: -p 0 -U 7"));
    assert!(warns("-l 0.0.0.0 -Z -o ssl_chain_cert=a.pem,ssl_verify_mode=1"));
    assert!(!warns("-l 0.0.0.0 -Z -o ssl_chain_cert=a.pem,ssl_verify_mode=2"));
    assert!(!warns(&format!("-l 0.0.0.0 {auth}")));
    assert!(!warns("-l 127.0.0.2,::1,::ffff:127.0.0.1") && !warns("-s a.sock"));
}

#[test]
fn each_name_in_the_table_is_treated_as_it_says() {
    for (names, treatment) in TABLE {
        for name in *names {
            let flag = match *name {
                "ext_path" => "-o ext_path=f:1g".into(),
                _ if name.starts_with('-') => format!("{name} 1"),
                _ => format!("-o {name}=1"),
            };
            match treatment {
                Treatment::Honoured(..) => assert!(try_config(&flag).is_ok(), "{flag}"),
                Treatment::Ignored(reason) => {
                    let lines = notices(&format!("{flag} {flag}"));
                    assert!(lines.contains(reason) && lines.lines().count() == 1, "{lines}");
                }
                Treatment::Refused(reason) => {
                    assert!(try_config(&flag).unwrap_err().contains(reason), "{flag}");
                }
            }
        }
    }
}

#[test]
fn the_documented_tables_are_those_of_the_code() {
    let mut command = Flags::command();
    command.build();
    let mut flags = String::from("| flag | meaning | default |\n|---|---|---|\n");
    for arg in command.get_arguments().filter(|arg| !arg.is_hide_set()) {
        let short = arg.get_short().zip(arg.get_long()).map(|(short, _)| format!("-{short}, "));
        let help = arg.get_help().unwrap().to_string();
        let (help, default) = help.split_once(" [default: ").unwrap_or((&help, ""));
        let stated = arg.get_default_values().first().filter(|_| arg.get_action().takes_values());
        let default = stated.map_or(default.trim_end_matches(']'), |value| value.to_str().unwrap());
        flags += &format!("| `{}{arg}` | {help} | {default} |\n", short.unwrap_or_default());
    }
    let mut options = String::from("| name | treatment | meaning or reason |\n|---|---|---|\n");
    for (names, treatment) in TABLE {
        let (treatment, text) = match treatment {
            Treatment::Honoured(help, _) => ("honoured", help),
            Treatment::Ignored(reason) => ("ignored", reason),
            Treatment::Refused(reason) => ("refused", reason),
        };
        options += &format!("| `{}` | {treatment} | {text} |\n", names.join("`, `"));
    }
    let page = include_str!("../../docs/configuration.md");
    let has = |table: &str| page.contains(&format!("\n\n{table}\n"));
    assert!(has(&flags) && has(&options), "docs/configuration.md needs:\n\n{flags}\n{options}");
}

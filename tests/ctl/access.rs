//! Sockets, TLS, logins and timeouts.

use std::fs;

use crate::scripted::{dead_server, scripted};
use crate::support::process::Process;
use crate::support::server::{Server, corecache};
use crate::support::tls::Authority;
use crate::tool::{Terminal, assert_holds, command, ctl, run, server};

#[test]
fn reaches_a_unix_socket() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket").display().to_string();
    let mut command = corecache(&format!("-t 1 -s {path}"));
    let mut process = Process::spawn(command.env_remove("CORECACHE_LISTEN"));
    while !process.next_log_line().expect("the server starts").contains(" listening on ") {}
    ctl(format!("-s {path} set k v")).text(0);
    assert_eq!(ctl(format!("-s {path} get k")).text(0), "v");
}

/// Serves with the files of a new authority, which it leaves in `directory`.
pub fn tls_server(directory: &str, flags: &str) -> Server {
    Authority::generate().write_files(directory.as_ref());
    let files = "ssl_chain_cert=@/chain.pem,ssl_key=@/key.pem,ssl_ca_cert=@/ca.pem";
    server(&format!("-Z -o {} {flags}", files.replace('@', directory)))
}

#[test]
fn tls_checks_the_authority_and_the_name() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [ours, other] = directories.each_ref().map(|it| it.path().to_str().unwrap());
    Authority::generate().write_files(other.as_ref());
    let server = tls_server(ours, "");
    let at = |flags: String| ctl(format!("-s tls://{} set k v {flags}", server.address));
    at(format!("--tls-ca {ours}/ca.pem --tls-name localhost")).text(0);
    at(format!("--tls-ca {ours}/ca.pem")).fails_with("not valid for name");
    at(format!("--tls-ca {other}/ca.pem --tls-name localhost")).fails_with("invalid peer cert");
    at(format!("--tls-ca {ours}/key.pem")).fails_with("holds no usable certificate");
    at(format!("--tls-ca {ours}/none")).fails_with("No such file");
    ctl(format!("-s {} --tls-ca {ours}/ca.pem get k", server.address)).fails_with("with tls://");
}

#[test]
fn tls_shows_a_client_certificate() {
    let directory = tempfile::tempdir().unwrap();
    let files = directory.path().to_str().unwrap();
    let server = tls_server(files, "-o ssl_verify_mode=2");
    let words = format!("-s tls://{} --tls-ca {files}/ca.pem --tls-name localhost", server.address);
    ctl(format!("{words} set k v")).text(2);
    let words = format!("{words} --tls-cert {files}/chain.pem");
    ctl(format!("{words} get k")).fails_with("holds no usable private key");
    ctl(format!("{words} --tls-key {files}/key.pem get k")).text(1);
}

#[test]
fn logs_in_with_a_password_from_a_file_or_the_environment() {
    let directory = tempfile::tempdir().unwrap();
    let files = directory.path().display();
    fs::write(format!("{files}/users"), "web:open sesame\n").unwrap();
    fs::write(format!("{files}/password"), "open sesame\r\n").unwrap();
    let server = server(&format!("-Y {files}/users"));
    let at = format!("-s {}", server.address);
    ctl(format!("{at} --user web --password-file {files}/password set k v")).text(0);
    let get = format!("{at} --user web get k");
    let with = |password| run(command(&get).env("CORECACHE_CTL_PASSWORD", password));
    assert_eq!(with("open sesame").text(0), "v");
    with("wrong").fails_with("refused the user or the password");
    ctl(&get).fails_with("--user needs --password-file");
    ctl(format!("{at} get k")).fails_with("wants a login");
    assert_holds(&ctl(format!("{at} health --sample 0")).text(3), "UNKNOWN");
}

#[test]
fn a_tenant_works_in_its_own_space() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tenant = |name| format!("[tenants.{name}]\nmemory = 8\npassword = \"secret\"\n");
    fs::write(&file, tenant("web") + &tenant("jobs")).unwrap();
    let (plain, shared) = (server(""), server(&format!("--tenants {}", file.path().display())));
    let acting_as = |user: &str, words: &str| {
        let mut tool = command(&format!("-s {} --user {user} {words}", shared.address));
        run(tool.env("CORECACHE_CTL_PASSWORD", "secret"))
    };
    plain.connect().set("k", "v");
    acting_as("web", &format!("warm --from {} --to {}", plain.address, shared.address)).text(0);
    assert_eq!(acting_as("web", "get k").text(0), "v");
    acting_as("jobs", "get k").text(1);
    let pool = &acting_as("web", "health --sample 0 --json").json(0)["pool"];
    assert!(pool["limit_bytes"] == 8 << 20 && pool["items"] == 1, "{pool}");
    assert_eq!(acting_as("jobs", "top --json --count 1").json(0)["pool"]["items"], 0);
    acting_as("web", "stats tenants").fails_with("CLIENT_ERROR");
}

#[test]
fn a_server_without_logins_is_not_sent_the_password() {
    let server = server("");
    let mut get = command(&format!("-s {} --user web get k", server.address));
    run(get.env("CORECACHE_CTL_PASSWORD", "secret")).text(1);
    assert_eq!(server.connect().stat("cmd_set"), 0);
}

#[test]
fn a_silent_or_absent_server_is_an_error() {
    let silent = scripted(|_| String::new());
    ctl(format!("-s {silent} --timeout 100ms stats")).fails_with("within 100ms");
    let dead = dead_server();
    ctl(format!("-s {dead} stats")).fails_with(&format!("{dead}: cannot connect"));
}

#[test]
fn a_server_that_wants_a_login_is_not_shown_as_down() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "ada:secret").unwrap();
    let server = server(&format!("-Y {}", file.path().display()));
    let mut top = Terminal::start(&format!("-s {} top", server.address));
    top.wait_for("wants");
    top.press("q");
    let screen = top.finish();
    assert!(screen.matches("login").count() >= 2 && !screen.contains("down"), "{screen}");
    fs::write(&file, "secret # the shop").unwrap();
    let login = format!("--user ada --password-file {}", file.path().display());
    ctl(format!("-s {} get k {login}", server.address)).fails_with("starts no comment");
}

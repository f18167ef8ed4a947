//! Certificates as `openssl` makes them by default, at both ends.

use crate::support::server::Server;
use crate::tool::{Outcome, ctl, server};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/openssl");

/// In `options`, `@` stands for the directory of the files.
fn tls_server(own: &str, options: &str) -> Server {
    server(&format!("-Z -o ssl_chain_cert=@/{own}.pem,{options}").replace('@', FILES))
}

fn set(server: &Server, trusted: &str, own: Option<&str>) -> Outcome {
    let own = own.map(|own| format!("--tls-cert @/{own}.pem")).unwrap_or_default();
    let flags = format!("--tls-name localhost --tls-ca @/{trusted}.pem {own}").replace('@', FILES);
    ctl(format!("-s tls://{} set k v {flags}", server.address))
}

#[test]
fn version_1_is_taken_unless_it_is_expired_unrelated_or_wrongly_signed() {
    let server = tls_server("server", "ssl_ca_cert=@/authority.pem,ssl_verify_mode=2");
    set(&server, "authority", Some("client")).text(0);
    for (own, alert) in [
        ("expired", "CertificateExpired"),
        ("p521", "UnknownCA"),
        ("wrongly-signed", "DecryptError"),
        ("namesake", "DecryptError"),
        ("signed-by-a-client", "received fatal alert"),
    ] {
        set(&server, "authority", Some(own)).fails_with(alert);
    }
    set(&server, "namesake", Some("client")).fails_with("BadSignature");
    set(&tls_server("client", ""), "authority", None).fails_with("not valid for name");
    set(&tls_server("expired", ""), "authority", None).fails_with("Expired");
}

#[test]
fn a_self_signed_certificate_can_be_its_own_authority_also_with_a_p521_key() {
    for own in ["authority", "p521"] {
        let server = tls_server("p521", &format!("ssl_ca_cert=@/{own}.pem,ssl_verify_mode=2"));
        set(&server, "p521", Some(own)).text(0);
        set(&server, "p521", Some("namesake")).fails_with("received fatal alert");
    }
}

#[test]
fn optional_certificates_need_no_authority_and_then_none_is_valid() {
    let server = tls_server("server", "ssl_verify_mode=1");
    set(&server, "authority", None).text(0);
    set(&server, "authority", Some("client")).fails_with("UnknownCA");
}

#[test]
fn tls_to_a_plain_port_is_named() {
    let server = server("");
    let flags = format!("--timeout 2s --tls-ca {FILES}/authority.pem");
    ctl(format!("-s tls://{} get k {flags}", server.address)).fails_with("one without TLS");
}

#[test]
fn a_trusted_certificate_that_is_no_authority_vouches_only_for_itself() {
    let server = tls_server("server", "ssl_ca_cert=@/leaf.pem,ssl_verify_mode=2");
    set(&server, "authority", Some("leaf")).text(0);
    set(&server, "authority", Some("signed-by-a-leaf")).fails_with("UnknownCA");
}

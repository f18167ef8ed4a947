//! Buses that want TLS and logins.

use std::fs;

use crate::earth::{RULES, count, meet};
use crate::nats::Nats;
use crate::support::server::Server;
use crate::support::site::Site;
use crate::support::tls::Authority;

#[test]
#[ignore = "needs nats-server"]
fn buses_take_tls_certificates_passwords_and_tokens() {
    let (site, authority) = (Site::new(), Authority::generate());
    authority.write_files(site.directory.path());
    let [ca, chain, key] = ["ca.pem", "chain.pem", "key.pem"].map(|name| site.path(name));
    fs::write(site.path("identity"), [&chain, &key].map(|it| fs::read(it).unwrap()).concat())
        .unwrap();
    fs::write(site.path("password"), "\u{feff}# for eu\r\ncache:open:sesame\r\n").unwrap();
    fs::write(site.path("token"), "sesame\n").unwrap();
    let tls =
        format!("tls {{ cert_file: {chain:?}, key_file: {key:?}, ca_file: {ca:?}, verify: true }}");
    let eu =
        Nats::start(&format!("{tls}\nauthorization {{ user: cache, password: \"open:sesame\" }}"));
    let us = Nats::start("authorization { token: sesame }");
    let buses = format!(
        "--region-bus eu=tls://localhost:{} --region-bus us={} {RULES}",
        eu.address.port(),
        us.address
    );
    let start = |flags: &str| site.start(&format!("-t 1 {buses} {flags}"));
    let (trust, logins) = (
        "--region-ca ca.pem --region-identity identity",
        "--region-login token --region-login eu=password",
    );
    let servers = ["eu", "us"].map(|region| start(&format!("--region {region} {trust} {logins}")));
    meet(&mut servers.each_ref().map(Server::connect));

    let plain = format!("--region-bus ap=tls://{} {trust} {logins}", us.address);
    let line =
        start(&format!("--region eu {plain}")).process.wait_for_line("cannot read the bus of ap");
    assert!(line.contains("TLS"), "{line}");
    for (flags, cause) in
        [(format!("{trust} --region-login token"), "authorization"), (logins.into(), "certificate")]
    {
        let mut server = start(&format!("--region eu {flags}"));
        let line = server.process.wait_for_line("cannot send to the bus of eu");
        assert!(line.to_lowercase().contains(cause) && !line.contains("sesame"), "{line}");
        assert_eq!(count(&mut server.connect(), "connected"), 0);
    }
}

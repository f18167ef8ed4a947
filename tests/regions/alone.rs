//! What needs no bus.

use std::fs;
use std::path::Path;

use crate::earth::{RULES, count, position, stock, text};
use crate::support::server::{corecache, refusal, reserve_address};
use crate::support::site::Site;
use crate::support::time::wait_until;

fn flags() -> (socket2::Socket, String) {
    let (held, nobody) = reserve_address();
    (held, format!("-t 2 --region eu --region-bus eu={nobody} --region-bus us={nobody} {RULES}"))
}

#[test]
fn bad_flags_are_refused_with_their_cause() {
    let (_held, good) = flags();
    for (flags, cause) in [
        ("--replicate a=copies", "--replicate needs --region"),
        ("--region e.u", "letters, digits"),
        ("--region ap --region-bus eu=a --region-bus us=b", "needs --region-bus ap=URL"),
        ("--region eu --region-bus eu=a --replicate a=copies", "another region"),
        ("--region eu --region-bus eu=a --region-bus us=b", "needs --replicate"),
        ("& --replicate a=copy", "PREFIX=deletes or PREFIX=copies"),
        ("& --replicate s:x=deletes", "overlap"),
        ("& --region-bus ap=nats://me:secret@host", "no password"),
        ("& --region-bus ap=http://host", "expected REGION=nats://"),
        ("& --region-bus ap=host:port", "expected REGION=nats://"),
        ("& --region-max-lag 100ms", "at least 1s"),
        ("& --region-queue 2g", "1 GiB"),
        ("& --region-nodes a,b", "--region-self"),
        ("& --region-nodes a,a:11211 --region-self a", "twice"),
        ("& --region-nodes fleet", "--cluster-listen"),
        ("& --region-login ap=/dev/null", "region ap"),
        ("& --region-login /dev/null", "USER:PASSWORD"),
        ("& --region-ca /dev/null", "no usable certificate"),
    ] {
        let line = refusal(&mut corecache(&flags.replace('&', &good)));
        assert!(line.contains(cause) && !line.contains("secret"), "{flags}: {line}");
    }
}

#[test]
fn a_server_outside_the_regions_says_so() {
    let server = Site::new().start("-t 1");
    let refusal = "CLIENT_ERROR this server is in no region\r\n";
    server
        .connect()
        .check("position\r\nawait x\r\nstats regions\r\n", format!("{refusal}{refusal}END\r\n"));
}

#[test]
fn without_a_bus_requests_go_on_and_the_backlog_keeps_its_bound() {
    let ((_held, flags), site) = (flags(), Site::new());
    let mut server = site.start(&format!("{flags} --region-queue 1"));
    let (mut client, name) = (server.connect(), "k".repeat(200));
    for round in 0..40 {
        let sets: String = (0..200)
            .map(|it| format!("set s:{name}{it} 0 0 2 noreply\r\n{round:02}\r\n"))
            .collect();
        client.check(sets + "mn\r\n", "MN\r\n");
        assert!(count(&mut client, "backlog_bytes") < (1 << 20) + (64 << 10));
    }
    assert_eq!(text(&mut client, &format!("s:{name}7")).unwrap(), "39");
    wait_until("the backlog collapses", || count(&mut client, "collapses") > 0);
    assert!(count(&mut client, "values_withheld") > 0);
    server.process.wait_for_line("cannot send to the bus of eu");
}

#[test]
fn await_checks_its_token_and_keeps_the_order_of_replies() {
    let ((_held, flags), site) = (flags(), Site::new());
    let server = site.start(&flags);
    let (mut client, far) =
        (server.connect(), format!("us.{0:016x}:{0:016x}:{1:016x}", 1, u64::MAX));
    let own = position(&mut client);
    client
        .check(format!("await {own}\r\nawait {own},{far} 20\r\nmn\r\n"), "OK\r\nBEHIND\r\nMN\r\n");
    assert!(
        position(&mut client).rsplit(':').next().unwrap() < "2",
        "a token has run away with the clock"
    );
    for (arguments, cause) in [
        ("", "usage"),
        (&format!("{own} 10001"), "usage"),
        ("eu.1:2:3", "answers of `position`"),
        (&[&*own; 65].join(","), "1 to 64"),
        (&own.replace("eu.", "ap."), "does not follow"),
    ] {
        let line = client.ask(format!("await {arguments}\r\n"));
        assert!(line.starts_with("CLIENT_ERROR") && line.contains(cause), "{line}");
    }
}

#[test]
fn a_cache_that_was_saved_outside_the_regions_loses_its_replicated_keys() {
    let ((_held, flags), site) = (flags(), Site::with_flags("-e cache"));
    let server = site.start("-t 1");
    stock(&mut server.connect());
    let server = site.restart(server, &flags);
    assert_eq!(
        ["db:row", "s:cart", "home"].map(|key| server.connect().get(key).is_some()),
        [false, false, true]
    );
}

/// The file must never be made again: it stands for the caches of past releases.
#[test]
fn a_version_4_file_opens_with_its_place_among_the_regions() {
    let ((_held, flags), site) = (flags(), Site::with_flags("-e cache"));
    fs::copy(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/version-4.cache"),
        site.path("cache"),
    )
    .unwrap();
    let server = site.start(&format!("{flags} --region-repeat-deletes 1s"));
    let mut client = server.connect();
    assert_eq!(["s:cart", "home"].map(|key| text(&mut client, key).unwrap()), ["old"; 2]);
    assert_eq!(count(&mut client, "us:nodes"), 1);
    wait_until("the saved delete is repeated", || client.get("db:row").is_none());
}

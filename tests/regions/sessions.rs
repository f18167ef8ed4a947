//! A user who moves between regions, through the Rust client.

use std::time::Duration;

use corecache::client::{Client, ErrorKind, Lifetime, NearCache, Session};

use crate::earth::*;
use crate::support::time::PATIENCE;

#[test]
#[ignore = "needs nats-server"]
fn a_read_with_a_token_waits_or_misses_and_never_goes_back() {
    let earth = Earth::new();
    let (servers, mut clients) = earth.pair("");
    let pool = |region: usize| Client::builder([servers[region].address]).timeout(PATIENCE);
    let pools = [pool(EU), pool(US).near_cache(NearCache::new(["s:"]))]
        .map(|it| it.build_blocking().unwrap());
    let mut cookie = String::new();
    let mut write = |region: usize, number: u64| {
        let mut session: Session = cookie.parse().unwrap();
        pools[region].set("s:cart", &number, Lifetime::FOREVER).unwrap();
        pools[region].mark(&mut session, "s:cart").unwrap();
        cookie = session.to_string();
        session
    };
    for (number, region) in (0..50).zip([EU, US].into_iter().cycle()) {
        let session = write(region, number);
        assert_eq!(
            pools[1 - region].get_after(&session, "s:cart", PATIENCE).unwrap(),
            Some(number)
        );
    }
    earth.part(&mut clients);
    let session = write(EU, 50);
    assert_eq!(pools[US].get::<u64>("s:cart").unwrap(), Some(49));
    assert_eq!(
        pools[US].get_after::<u64>(&session, "s:cart", Duration::from_millis(50)).unwrap(),
        None
    );
    earth.set_parted(false);
    assert_eq!(pools[US].get_after(&session, "s:cart", PATIENCE).unwrap(), Some(50));
}

#[test]
fn a_server_outside_the_regions_refuses_to_mark() {
    let server = crate::support::site::Site::new().start("-t 1");
    let pool = Client::builder([server.address]).timeout(PATIENCE).build_blocking().unwrap();
    let error = pool.mark(&mut Session::default(), "key").unwrap_err();
    assert!(
        error.kind() == ErrorKind::Refused && error.to_string().contains("in no region"),
        "{error}"
    );
}

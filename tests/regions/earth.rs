//! The regions `eu` and `us`, each with a bus that the other reaches through a relay.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::nats::Nats;
use crate::relay::Relay;
use crate::support::client::Client;
use crate::support::server::Server;
use crate::support::site::Site;
use crate::support::time::wait_until;

pub const EU: usize = 0;
pub const US: usize = 1;
pub const RULES: &str = "--replicate db:=deletes --replicate s:=copies";

pub struct Earth {
    pub site: Site,
    pub buses: [Nats; 2],
    relays: [Relay; 2],
}

impl Earth {
    pub fn new() -> Self {
        let buses = [(); 2].map(|()| Nats::start(""));
        Self {
            site: Site::new(),
            relays: buses.each_ref().map(|it| Relay::start(it.address)),
            buses,
        }
    }

    pub fn command(&self, region: usize, flags: &str) -> Command {
        let [eu, us] = [EU, US]
            .map(|it| if it == region { self.buses[it].address } else { self.relays[it].address });
        let name = ["eu", "us"][region];
        self.site.command(&format!("-t 2 --region {name} --region-bus eu=nats://{eu} --region-bus us=nats://{us} {RULES} {flags}"))
    }

    pub fn start(&self, region: usize, flags: &str) -> Server {
        Server::spawn(&mut self.command(region, flags))
    }

    /// One node in each region, and a client of each.
    pub fn pair(&self, flags: &str) -> ([Server; 2], [Client; 2]) {
        let servers = [EU, US].map(|region| self.start(region, flags));
        let mut clients = servers.each_ref().map(Server::connect);
        meet(&mut clients);
        (servers, clients)
    }

    pub fn set_parted(&self, is_parted: bool) {
        self.relays.iter().for_each(|it| it.set_cut(is_parted));
    }

    /// Once it returns, nothing more gets through.
    pub fn part(&self, [eu, us]: &mut [Client; 2]) {
        self.set_parted(true);
        wait_until("both have noticed", || {
            count(eu, "us:connected") + count(us, "eu:connected") == 0
        });
    }
}

/// Until values travel both ways.
pub fn meet([a, b]: &mut [Client; 2]) {
    static PROBES: AtomicU64 = AtomicU64::new(0);
    let travels = |from: &mut Client, to: &mut Client| {
        let key = format!("s:probe{}", PROBES.fetch_add(1, Ordering::Relaxed));
        from.set(&key, "x");
        carry(from, to);
        to.get(&key).is_some()
    };
    wait_until("the regions hear each other", || travels(a, b) && travels(b, a));
}

pub fn position(client: &mut Client) -> String {
    client.ask("position\r\n").strip_prefix("POSITION ").unwrap().into()
}

/// Until all that `from` has taken has arrived at `to`.
#[track_caller]
pub fn carry(from: &mut Client, to: &mut Client) {
    let request = format!("await {} 1000\r\n", position(from));
    wait_until("the changes arrive", || to.ask(&request) == "OK");
}

pub fn count(client: &mut Client, name: &str) -> u64 {
    client.stats("stats regions")[name].parse().unwrap()
}

pub fn text(client: &mut Client, key: &str) -> Option<String> {
    client.get(key).map(|it| String::from_utf8(it).unwrap())
}

pub fn stock(client: &mut Client) {
    ["db:row", "s:cart", "home"].iter().for_each(|key| client.set(key, "old"));
}

/// Of the keys of [`stock`], the replicated ones go, and only those.
#[track_caller]
pub fn await_flush(client: &mut Client) {
    wait_until("the replicated keys go", || client.get("db:row").is_none());
    assert_eq!(["s:cart", "home"].map(|key| text(client, key)), [None, Some("old".into())]);
}

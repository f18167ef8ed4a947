//! Clients and faults in three regions, and what the clients may see.
//!
//! Every value is the number of its write. A user writes their own key wherever they are, after showing
//! their token. Shared keys are written anywhere, unordered. `db:` keys are filled locally and deleted
//! anywhere, and `home:` keys are not replicated. Each fourth seed has no faults, and must lose nothing.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::bus::{Link, MESSAGE_BYTES_MAX, Server};
use super::machine::{Machine, Running};
use crate::client::{Ketama, KeyHash, Node, Placement, Session};
use crate::region::cores::Host;

/// Each with its nodes.
const REGIONS: [(&str, usize); 3] = [("ap", 1), ("eu", 3), ("us", 2)];
const STEPS: usize = 1500;
/// Of each kind.
const KEYS: usize = 12;
const LAG_MAX: Duration = Duration::from_secs(2);
const UNIX_MILLIS: u64 = 1_800_000_000_000;

/// The node's part, and the items.
type MemoryFile = (Vec<u8>, Vec<(String, String)>);

struct Site {
    region: usize,
    flags: String,
    skew_millis: u64,
    links: Vec<(&'static str, Rc<Link>)>,
    running: Option<Running>,
    has_home_key: bool,
}

/// The last change of a key.
#[derive(Clone, Copy)]
struct Last {
    number: u64,
    at: Instant,
    /// Whether all regions should have its value, if nothing fails.
    has_value: bool,
    /// No other change came within the time that orders them.
    is_alone: bool,
}

pub struct World {
    random: fastrand::Rng,
    started: Instant,
    has_faults: bool,
    has_skew: bool,
    has_lag_max: bool,
    servers: Vec<Rc<Server>>,
    sites: Vec<Site>,
    sessions: [Session; KEYS],
    writes: u64,
    last: BTreeMap<String, Last>,
    /// By `db:` key: the deletes in `ap`, whose one node is all that there is to hear of it.
    deletes_in_ap: BTreeMap<String, Vec<Last>>,
    hits: u64,
}

fn nodes_of(region: usize) -> Vec<String> {
    (0..REGIONS[region].1).map(|node| format!("10.0.{region}.{node}")).collect()
}

fn tag_of(key: &str) -> String {
    format!("t{}", key.bytes().last().unwrap() % 4)
}

fn all_keys() -> impl Iterator<Item = String> {
    ["s:user", "s:shared", "db:"]
        .into_iter()
        .flat_map(|kind| (0..KEYS).map(move |it| format!("{kind}{it:02}")))
}

impl World {
    pub async fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (has_faults, has_skew, has_lag_max) =
            (!seed.is_multiple_of(4), random.bool(), random.u8(..3) == 0);
        let servers: Vec<_> =
            REGIONS.iter().map(|_| Rc::new(Server::new(random.i64(1 << 50..1 << 51)))).collect();
        let mut sites = Vec::new();
        for (region, (name, _)) in REGIONS.into_iter().enumerate() {
            for own in nodes_of(region) {
                let buses =
                    REGIONS.map(|(name, _)| format!("--region-bus {name}={name}")).join(" ");
                let flags = format!(
                    "-t {} -m 8 --region {name} {buses} --replicate s:=copies --replicate db:=deletes \
                     --region-queue 1 --region-nodes {} --region-self {own} {}",
                    random.u8(1..4),
                    nodes_of(region).join(","),
                    if has_lag_max { "--region-max-lag 2s" } else { "" },
                );
                let link = |(bus, server): (usize, &Rc<Server>)| {
                    let delay_millis = if bus == region { 1 } else { random.u64(..120) };
                    let (loss, random) =
                        (if has_faults { 0.01 } else { 0.0 }, random.fork().into());
                    (
                        REGIONS[bus].0,
                        Rc::new(Link {
                            server: server.clone(),
                            is_cut: false.into(),
                            loss,
                            delay_millis,
                            random,
                        }),
                    )
                };
                let links = servers.iter().enumerate().map(link).collect();
                let skew_millis =
                    if has_skew { random.u64(..3) * random.u64(..3_600_000) } else { 0 };
                sites.push(Site {
                    region,
                    flags,
                    skew_millis,
                    links,
                    running: None,
                    has_home_key: false,
                });
            }
        }
        let (sessions, writes, last, deletes_in_ap, hits) = Default::default();
        let started = Instant::now();
        let mut world = Self {
            random,
            started,
            has_faults,
            has_skew,
            has_lag_max,
            servers,
            sites,
            sessions,
            writes,
            last,
            deletes_in_ap,
            hits,
        };
        for site in 0..world.sites.len() {
            world.start(site, None).await;
        }
        sleep(Duration::from_secs(2)).await;
        world
    }

    /// Returns the reads that found a session's value, and the flushes that the last runs have made.
    pub async fn run(mut self) -> (u64, u64) {
        for _ in 0..STEPS {
            let (region, key) = (self.random.usize(..REGIONS.len()), self.random.usize(..KEYS));
            match self.random.u8(..100) {
                ..35 => self.visit(region, key),
                35..60 => self.write(region, &format!("s:shared{key:02}")),
                60..90 => self.use_database(region, &format!("db:{key:02}")),
                90..92 => self.flush(region, key),
                92..94 if self.has_faults => self.break_something().await,
                _ => self.keep_home(),
            }
            let pauses = [0, 0, 0, 1, 5, 30, 80];
            sleep(Duration::from_millis(self.random.choice(pauses).unwrap())).await;
        }
        self.heal().await;
        sleep(Duration::from_secs(12)).await;
        assert!(
            !self.sites.iter().any(|it| it.running.as_ref().unwrap().has_failed()),
            "a node has failed"
        );
        all_keys().for_each(|key| self.check_end(&key));
        let flushes_of = |site| {
            self.machine(site)
                .unwrap()
                .post()
                .view_mut()
                .others
                .iter()
                .map(|it| it.hearing.flushes)
                .sum::<u64>()
        };
        let flushes = (0..self.sites.len()).map(flushes_of).sum();
        assert!(self.has_faults || flushes == 0, "a flush without a fault");
        self.check_recovery().await;
        (self.hits, flushes)
    }

    async fn start(&mut self, number: usize, saved: Option<MemoryFile>) {
        let site = &mut self.sites[number];
        let unix_millis =
            UNIX_MILLIS + site.skew_millis + self.started.elapsed().as_millis() as u64;
        let (machine, (saved, items)) = (Machine::new(&site.flags, unix_millis), saved.unzip());
        items.iter().flatten().for_each(|(key, value)| machine.restore(key, value, &tag_of(key)));
        site.has_home_key &= items.is_some();
        site.running = Some(
            Running::start(
                machine,
                (self.random.u64(..), number as u64),
                site.links.clone(),
                saved,
            )
            .await,
        );
    }

    fn machine(&self, site: usize) -> Option<Rc<Machine>> {
        self.sites[site].running.as_ref().map(|it| it.machine.clone())
    }

    fn owner(&self, region: usize, key: &str) -> usize {
        let nodes: Vec<_> = nodes_of(region).into_iter().map(Node::new).collect();
        let first = self.sites.iter().position(|it| it.region == region).unwrap();
        first + Ketama::new(&nodes, KeyHash::Md5).first_owner(key.as_bytes()).unwrap()
    }

    fn text(machine: &Machine, key: &str) -> Option<String> {
        machine
            .ask(&format!("get {key}\r\n"))
            .split("\r\n")
            .nth(1)
            .filter(|it| !it.is_empty())
            .map(String::from)
    }

    fn read(machine: &Machine, key: &str) -> Option<u64> {
        Self::text(machine, key).map(|it| it.trim().parse().unwrap())
    }

    fn note(&mut self, key: &str, has_value: bool) -> Last {
        self.writes += 1;
        // A flush drops also what overtakes it.
        let is_near =
            |it: &Last| it.at.elapsed() < Duration::from_millis(if it.has_value { 3 } else { 300 });
        let is_alone = !self
            .last
            .get(key)
            .is_some_and(|it| is_near(it) || !it.is_alone && it.at.elapsed().as_millis() < 300);
        let last = Last { number: self.writes, at: Instant::now(), has_value, is_alone };
        self.last.insert(key.into(), last);
        last
    }

    fn set(machine: &Machine, key: &str, value: String, is_plain: bool) {
        let line = if is_plain {
            format!("set {key} 0 0 {}", value.len())
        } else {
            format!("ms {key} {} G{}", value.len(), tag_of(key))
        };
        assert!(
            ["STORED\r\n", "HD\r\n"].contains(&&*machine.ask(&format!("{line}\r\n{value}\r\n")))
        );
    }

    fn write(&mut self, region: usize, key: &str) {
        let Some(machine) = self.machine(self.owner(region, key)) else { return };
        let (kind, is_plain) = (self.random.u8(..20), key.starts_with("s:user"));
        let number = self.note(key, kind > 3).number;
        match kind {
            ..3 => drop(machine.ask(&format!("delete {key}\r\n"))),
            3 => Self::set(&machine, key, format!("{number:MESSAGE_BYTES_MAX$}"), is_plain),
            _ => Self::set(&machine, key, number.to_string(), is_plain),
        }
    }

    fn visit(&mut self, region: usize, user: usize) {
        let key = &format!("s:user{user:02}");
        let Some(machine) = self.machine(self.owner(region, key)) else { return };
        if let Some(last) = self.last.get(key)
            && machine.ask(&format!("await {} 0\r\n", self.sessions[user])) == "OK\r\n"
        {
            let found = Self::read(&machine, key);
            assert!(
                found.is_none_or(|it| it == last.number),
                "{key} went back from {} to {found:?}",
                last.number
            );
            assert!(found.is_some() || self.has_faults || !last.has_value, "{key} is lost");
            self.hits += u64::from(found.is_some());
        }
        if self.random.u8(..3) == 0 {
            self.write(region, key);
            self.sessions[user]
                .merge(machine.ask("position\r\n")["POSITION ".len()..].trim().parse().unwrap());
        }
    }

    fn use_database(&mut self, region: usize, key: &str) {
        let Some(machine) = self.machine(self.owner(region, key)) else { return };
        let found = Self::read(&machine, key);
        assert!(found.is_none_or(|it| it % 3 == region as u64), "a fill has travelled");
        let is_due =
            |it: &&Last| self.has_lag_max && it.at.elapsed() > LAG_MAX + Duration::from_millis(5);
        let deleted = self.deletes_in_ap.get(key).and_then(|it| it.iter().rfind(is_due));
        assert!(
            found.zip(deleted).is_none_or(|(it, last)| it / 3 > last.number),
            "{key} is older than --region-max-lag"
        );
        if self.random.u8(..4) == 0 {
            machine.ask(&format!("delete {key}\r\n"));
            let last = self.note(key, false);
            self.deletes_in_ap.entry(key.into()).or_default().extend((region == 0).then_some(last));
        } else if found.is_none() {
            self.writes += 1;
            Self::set(&machine, key, (self.writes * 3 + region as u64).to_string(), false);
        }
    }

    /// On all nodes of the region, as a client does.
    fn flush(&mut self, region: usize, number: usize) {
        let sites = (0..self.sites.len()).filter(|&it| self.sites[it].region == region);
        let Some(machines) = sites.map(|it| self.machine(it)).collect::<Option<Vec<_>>>() else {
            return;
        };
        let (tag, prefix) = (format!("t{}", number % 4), ["s:shared0", "db:1", "home"][number % 3]);
        let is_tag = self.random.bool();
        let command = if is_tag {
            format!("flush_tag {tag}\r\n")
        } else {
            format!("flush_prefix {prefix}\r\n")
        };
        machines.iter().for_each(|it| assert_eq!(it.ask(&command), "OK\r\n"));
        let covers = |key: &str| {
            if is_tag {
                tag_of(key) == tag && !key.starts_with("s:user")
            } else {
                key.starts_with(prefix)
            }
        };
        all_keys().filter(|key| covers(key)).for_each(|key| _ = self.note(&key, false));
        self.sites
            .iter_mut()
            .filter(|it| it.region == region)
            .for_each(|it| it.has_home_key &= !covers("home"));
    }

    fn keep_home(&mut self) {
        let site = self.random.usize(..self.sites.len());
        let Some(machine) = self.machine(site) else { return };
        assert_eq!(
            Self::read(&machine, "home"),
            self.sites[site].has_home_key.then_some(site as u64),
            "a key at home"
        );
        Self::set(&machine, "home", site.to_string(), false);
        self.sites[site].has_home_key = true;
    }

    async fn break_something(&mut self) {
        let (site, bus) =
            (self.random.usize(..self.sites.len()), self.random.usize(..REGIONS.len()));
        let own_bus = self.sites[site].region;
        match self.random.u8(..16) {
            ..3 => self.sites[site].links[bus].1.is_cut.set(true),
            3 => self.sites[site].links[own_bus].1.is_cut.set(true),
            4 => self.sites.iter().for_each(|it| it.links[bus].1.is_cut.set(true)),
            5 => self.servers[bus].wipe(),
            6 => self.servers[bus].lose_tail(self.random.usize(..30)),
            7 => self.servers[bus].trim(self.random.usize(..10)),
            8 => self.flood(site),
            9 if self.is_known(site) => self.sites[site].running = None,
            10 if self.is_known(site) => self.restart_warm(site).await,
            11 => sleep(Duration::from_secs(self.random.u64(..8))).await,
            12 => self.lose_unread(own_bus).await,
            _ => self.heal().await,
        }
    }

    /// The readers find their places again, and only the origins' own numbers show the loss.
    async fn lose_unread(&mut self, region: usize) {
        let abroad = self.sites.iter().filter(|it| it.region != region);
        abroad.for_each(|it| it.links[region].1.is_cut.set(true));
        let last = self.servers[region].last();
        (0..KEYS).for_each(|user| self.visit(region, user));
        sleep(Duration::from_millis(20)).await;
        self.servers[region].lose_tail(self.servers[region].last().saturating_sub(last) as usize);
        self.heal().await;
    }

    /// More deletes than the queue holds, and then one that matters.
    fn flood(&mut self, site: usize) {
        let Some(machine) = self.machine(site) else { return };
        let backlog = &machine.post().replication.backlogs[0];
        let _others = crate::exchange::Charge::new(backlog, machine.settings().queue_bytes + 1);
        let number = self.random.usize(..KEYS);
        self.visit(self.sites[site].region, number);
        self.use_database(self.sites[site].region, &format!("db:{number:02}"));
    }

    /// Nobody can miss a node that they have never heard of.
    fn is_known(&self, site: usize) -> bool {
        let Some(origin) = self.machine(site).map(|it| it.post().origin.load(Relaxed)) else {
            return false;
        };
        let abroad =
            (0..self.sites.len()).filter(|&it| self.sites[it].region != self.sites[site].region);
        abroad.filter_map(|it| self.machine(it)).all(|it| {
            it.post().view_mut().others.iter().any(|it| it.progress.contains_key(&origin))
        })
    }

    async fn restart_warm(&mut self, site: usize) {
        let mut running = self.sites[site].running.take().unwrap();
        let (saved, machine) = (running.stop().await, &running.machine);
        machine.post().replication.fresh_until_millis.store(u64::MAX, Relaxed);
        let keys = all_keys().chain(["home".into()]);
        let items =
            keys.filter_map(|key| Self::text(machine, &key).map(|value| (key, value))).collect();
        sleep(Duration::from_millis(self.random.u64(..500))).await;
        self.start(site, Some((saved, items))).await;
    }

    async fn heal(&mut self) {
        for site in 0..self.sites.len() {
            self.sites[site].links.iter().for_each(|it| it.1.is_cut.set(false));
            if self.sites[site].running.is_none() {
                self.start(site, None).await;
            }
        }
    }

    fn check_end(&self, key: &str) {
        let owners = Vec::from_iter((0..REGIONS.len()).map(|region| self.owner(region, key)));
        let found = Vec::from_iter(
            (0..self.sites.len()).map(|site| Self::read(&self.machine(site).unwrap(), key)),
        );
        assert!(
            found.iter().enumerate().all(|(site, it)| it.is_none() || owners.contains(&site)),
            "{key} is on a stranger"
        );
        let (values, Some(last)) =
            (Vec::from_iter(found.into_iter().flatten()), self.last.get(key))
        else {
            return;
        };
        if key.starts_with("db:") {
            return assert!(
                values.iter().all(|it| it / 3 > last.number),
                "{key} has outlived its delete"
            );
        }
        assert!(values.windows(2).all(|it| it[0] == it[1]), "{key} differs: {values:?}");
        if key.starts_with("s:user") || !self.has_skew && last.is_alone {
            assert!(
                values.iter().all(|&it| it == last.number),
                "{key} is {values:?}, not {}",
                last.number
            );
            assert!(
                self.has_faults || !last.has_value || values.len() == REGIONS.len(),
                "{key} is lost"
            );
        }
    }

    /// Whatever has happened, each region's writes travel again.
    async fn check_recovery(&mut self) {
        for (from, key) in (0..REGIONS.len())
            .flat_map(|from| (0..4).map(move |it| (from, format!("s:last{from}{it}"))))
        {
            Self::set(&self.machine(self.owner(from, &key)).unwrap(), &key, "7".into(), true);
            sleep(Duration::from_secs(1)).await;
            let found = |region| Self::read(&self.machine(self.owner(region, &key)).unwrap(), &key);
            assert_eq!([0, 1, 2].map(found), [Some(7); 3], "{key} has not travelled");
        }
    }
}

//! The `--region` flags and `--replicate`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;

use super::bus::{self, Bus, Login};
use super::listeners::{Address, Listener};
use super::replication::{Mode, Rule, Rules};
use super::text_file::read_bytes;
use super::values;
use crate::client::{Node, Tls};
use crate::units::parse_nonzero_duration;

/// A version has four bits for its region.
const REGIONS_MAX: usize = 16;
const QUEUE_BYTES: usize = 16 << 20;
/// Several heartbeats.
const MAX_LAG_MIN: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct RegionFlags {
    /// The name of this node's region
    #[arg(long, value_name = "NAME", value_parser = bus::region_name)]
    region: Option<String>,
    /// A region's NATS servers, as REGION=nats://HOST:PORT or tls://; give it for each region, this one too
    #[arg(long, value_name = "REGION=URLS")]
    region_bus: Vec<String>,
    /// Send other regions the deletes or the copies of these keys, as PREFIX=deletes or PREFIX=copies; repeat it for more
    #[arg(long, value_name = "PREFIX=MODE", value_parser = Rule::parse)]
    replicate: Vec<Rule>,
    /// For copies in a region of several nodes: the nodes as its clients list them, `fleet`, or `all` to keep every copy
    #[arg(long, value_name = "ADDRS", value_delimiter = ',')]
    region_nodes: Vec<String>,
    /// Which of --region-nodes this node is [default: the one that it listens on]
    #[arg(long, value_name = "ADDR")]
    region_self: Option<String>,
    /// Repeat each delete under a PREFIX=deletes after this time, for database replicas that lag
    #[arg(long, value_name = "TIME", value_parser = parse_nonzero_duration)]
    region_repeat_deletes: Option<Duration>,
    /// Let replicated keys miss while any region has not been heard for this time
    #[arg(long, value_name = "TIME", value_parser = parse_nonzero_duration)]
    region_max_lag: Option<Duration>,
    /// Memory for changes that wait for the bus, in MiB or with a unit [default: 16]
    #[arg(long, value_name = "SIZE", value_parser = values::mebibytes)]
    region_queue: Option<usize>,
    /// Log in to the buses, or with REGION= to one; the file holds USER:PASSWORD, a token or NATS credentials
    #[arg(long, value_name = "[REGION=]FILE")]
    region_login: Vec<String>,
    /// Trust only these authorities for the buses' certificates
    #[arg(long, value_name = "FILE")]
    region_ca: Option<PathBuf>,
    /// Show the buses this certificate; the file holds the chain and its key
    #[arg(long, value_name = "FILE")]
    region_identity: Option<PathBuf>,
}

#[derive(Debug, Clone)]
pub struct Regions {
    /// By name.
    pub buses: Vec<Bus>,
    /// The place of this node's own.
    pub rank: u8,
    pub rules: Arc<Rules>,
    pub share: Share,
    pub repeat_after: Option<Duration>,
    pub lag_max: Option<Duration>,
    pub queue_bytes: usize,
}

/// Which copies from other regions a node keeps.
#[derive(Debug, Clone)]
pub enum Share {
    /// All, as long as its region has no other node.
    IfAlone,
    All,
    Among {
        nodes: Vec<Node>,
        own: usize,
    },
    InFleet,
}

impl Regions {
    /// `skips` says which files `--check` has to do without.
    pub(super) fn check(
        flags: &RegionFlags,
        (listeners, has_fleet): (&[Listener], bool),
        skips: impl Fn(&Path) -> bool,
    ) -> Result<Option<Self>, String> {
        let Some(name) = &flags.region else {
            return flags.stray().map_or(Ok(None), |flag| Err(format!("{flag} needs --region")));
        };
        let (buses, rules) = (flags.buses(skips)?, Rules::new(flags.replicate.clone())?);
        let rank = buses.iter().position(|bus| bus.region == *name);
        let rank = rank.ok_or_else(|| format!("--region {name} needs --region-bus {name}=URL"))?;
        let has_deletes = rules.all().iter().any(|rule| rule.mode == Mode::Deletes);
        let faults = [
            (!cfg!(feature = "regions"), "--region needs a build with the feature `regions`"),
            (buses.len() < 2, "--region needs the --region-bus of another region too"),
            (buses.len() > REGIONS_MAX, "--region-bus names more than 16 regions"),
            (rules.all().is_empty(), "--region needs --replicate"),
            (
                flags.region_repeat_deletes.is_some() && !has_deletes,
                "--region-repeat-deletes needs --replicate PREFIX=deletes",
            ),
            (
                flags.region_max_lag.is_some_and(|it| it < MAX_LAG_MIN),
                "--region-max-lag must be at least 1s",
            ),
            (
                flags.region_queue.is_some_and(|it| !(1 << 20..=1 << 30).contains(&it)),
                "--region-queue must be from 1 MiB to 1 GiB",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|it| it.0) {
            return Err(fault.into());
        }
        Ok(Some(Self {
            buses,
            rank: rank as u8,
            rules: rules.into(),
            share: flags.share(listeners, has_fleet)?,
            repeat_after: flags.region_repeat_deletes,
            lag_max: flags.region_max_lag,
            queue_bytes: flags.region_queue.unwrap_or(QUEUE_BYTES),
        }))
    }

    pub fn own(&self) -> &Bus {
        &self.buses[usize::from(self.rank)]
    }

    pub fn others(&self) -> impl Iterator<Item = &Bus> {
        self.buses.iter().filter(|bus| bus.region != self.own().region)
    }
}

impl RegionFlags {
    fn stray(&self) -> Option<&'static str> {
        let given = [
            (!self.region_bus.is_empty(), "--region-bus"),
            (!self.replicate.is_empty(), "--replicate"),
            (!self.region_nodes.is_empty(), "--region-nodes"),
            (self.region_self.is_some(), "--region-self"),
            (self.region_repeat_deletes.is_some(), "--region-repeat-deletes"),
            (self.region_max_lag.is_some(), "--region-max-lag"),
            (self.region_queue.is_some(), "--region-queue"),
            (!self.region_login.is_empty(), "--region-login"),
            (self.region_ca.is_some(), "--region-ca"),
            (self.region_identity.is_some(), "--region-identity"),
        ];
        given.into_iter().find(|it| it.0).map(|it| it.1)
    }

    fn buses(&self, skips: impl Fn(&Path) -> bool) -> Result<Vec<Bus>, String> {
        let mut urls = BTreeMap::<_, Vec<_>>::new();
        for text in &self.region_bus {
            let (region, more) =
                bus::parse(text).map_err(|error| format!("--region-bus: {error}"))?;
            urls.entry(region).or_default().extend(more);
        }
        let mut logins = BTreeMap::new();
        for text in &self.region_login {
            let named = text.split_once('=').filter(|(name, _)| bus::region_name(name).is_ok());
            let (region, path) = named.unwrap_or(("", text));
            if !region.is_empty() && !urls.contains_key(region) {
                return Err(format!("--region-login: no --region-bus is for the region {region}"));
            } else if !skips(path.as_ref()) {
                let login = Login::read(path.as_ref());
                logins.insert(region, login.map_err(|error| format!("--region-login: {error}"))?);
            }
        }
        let is_checked = !self.region_ca.iter().chain(&self.region_identity).any(|it| skips(it));
        let tls = if is_checked { self.tls()? } else { None };
        let bus = |(region, urls): (String, _)| {
            let login = logins.get(&*region).or(logins.get("")).cloned();
            Bus { region, urls, login, tls: tls.clone() }
        };
        Ok(urls.into_iter().map(bus).collect())
    }

    fn tls(&self) -> Result<Option<Tls>, String> {
        let tls = match (&self.region_ca, &self.region_identity) {
            (None, None) => return Ok(None),
            (None, Some(_)) => Tls::system(),
            (Some(path), _) => Tls::trusting(&read_bytes(path)?),
        };
        let tls = tls.map_err(|error| format!("--region-ca: {error}"))?;
        let Some(pem) = self.region_identity.as_deref().map(read_bytes).transpose()? else {
            return Ok(Some(tls));
        };
        tls.with_identity(&pem, &pem)
            .map(Some)
            .map_err(|error| format!("--region-identity: {error}"))
    }

    fn share(&self, listeners: &[Listener], has_fleet: bool) -> Result<Share, String> {
        let names: Vec<_> = self.region_nodes.iter().map(|it| it.trim()).collect();
        match (&names[..], &self.region_self) {
            ([] | ["fleet" | "all"], Some(_)) => {
                return Err("--region-self needs a list in --region-nodes".into());
            }
            ([], _) => return Ok(Share::IfAlone),
            (["all"], _) => return Ok(Share::All),
            (["fleet"], _) if has_fleet => return Ok(Share::InFleet),
            (["fleet"], _) => return Err("--region-nodes fleet needs --cluster-listen".into()),
            _ => {}
        }
        let nodes: Vec<_> = names.into_iter().map(Node::new).collect();
        for (place, node) in nodes.iter().enumerate() {
            node.parse_address().map_err(|error| format!("--region-nodes: {error}"))?;
            if nodes[..place].iter().any(|it| it.name() == node.name()) {
                return Err(format!("--region-nodes has {:?} twice", node.address()));
            }
        }
        let listened = listeners.iter().filter_map(|listener| match listener.address {
            Address::Tcp(address) => Some(Node::from(address)),
            _ => None,
        });
        let own: Vec<_> =
            self.region_self.as_ref().map_or_else(|| listened.collect(), |it| vec![it.into()]);
        let own = nodes.iter().position(|node| own.iter().any(|it| it.name() == node.name()));
        let own =
            own.ok_or("this node is not among --region-nodes; name its entry with --region-self")?;
        Ok(Share::Among { nodes, own })
    }
}

//! The settings of one pool, and the client's builder that they make.

use std::path::Path;
use std::time::Duration;

use crate::client::{
    Aliased, Builder, Client, Error, Ketama, KeyHash, Modulo, NearCache, Node, Placement, Tls,
};
use crate::config::MasterKeys;

/// If two are equal, a reload keeps the pool as it is.
#[derive(Clone, PartialEq)]
pub struct PoolSpec {
    pub name: String,
    pub prefixes: Vec<String>,
    pub source: Source,
    pub members: Members,
    pub refresh: Duration,
    pub hash_tag: Option<[u8; 2]>,
    pub replicas: usize,
    pub zone: Option<String>,
    pub timeout: Duration,
    pub failures: u32,
    pub connections: usize,
    pub missed_bytes_max: usize,
    pub ramp: Duration,
    pub fallback: Duration,
    pub login: Option<(String, Vec<u8>)>,
    pub tls: Option<TlsFiles>,
    pub gutter: Option<(Vec<Node>, Duration)>,
    pub previous: Option<Members>,
    pub shadow: Option<(Vec<Node>, f64)>,
    pub near_cache: Option<NearCache>,
    /// By prefix.
    pub encryption: Vec<(String, MasterKeys)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    List,
    Dns,
    Fleet,
}

#[derive(Clone, PartialEq, Default)]
pub struct Members {
    pub nodes: Vec<Node>,
    pub hash: KeyHash,
    pub is_modulo: bool,
}

/// The contents of the files.
#[derive(Clone, PartialEq, Default)]
pub struct TlsFiles {
    pub authorities: Option<Vec<u8>>,
    pub identity: Option<[Vec<u8>; 2]>,
    pub name: Option<String>,
}

impl PoolSpec {
    pub fn new(name: &str, source: Source, members: Members) -> Self {
        Self {
            name: name.into(),
            prefixes: vec![String::new()],
            source,
            members,
            refresh: Duration::from_secs(2),
            hash_tag: None,
            replicas: 1,
            zone: None,
            timeout: Duration::from_secs(1),
            failures: 3,
            connections: 1,
            missed_bytes_max: 16 << 20,
            ramp: Duration::from_secs(60),
            fallback: Duration::from_secs(600),
            login: None,
            tls: None,
            gutter: None,
            previous: None,
            shadow: None,
            near_cache: None,
            encryption: Vec::new(),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        self.builder().and_then(Builder::check).map_err(|error| error.to_string())
    }

    pub fn builder(&self) -> Result<Builder, Error> {
        let mut builder = Client::builder(self.members.distinct())
            .relaying()
            .placement(self.members.placing())
            .replicas(self.replicas)
            .timeout(self.timeout)
            .breaker(self.failures, self.timeout.min(Duration::from_secs(1)))
            .connections(self.connections)
            .repair_missed_writes(self.missed_bytes_max)
            .ramp_up(self.ramp)
            .warm_new_nodes_for(self.fallback);
        builder = match self.source {
            Source::List => builder,
            Source::Dns => builder.follow_dns(self.refresh),
            Source::Fleet => builder.follow_fleet(self.refresh),
        };
        if let Some([open, close]) = self.hash_tag {
            builder = builder.hash_tag(open, close);
        }
        if let Some(zone) = &self.zone {
            builder = builder.zone(zone);
        }
        if let Some((user, password)) = &self.login {
            builder = builder.login(user, password);
        }
        if let Some(files) = &self.tls {
            builder = builder.tls(files.settings()?);
        }
        if let Some((nodes, ttl_max)) = &self.gutter {
            builder = builder.gutter(nodes.clone(), *ttl_max);
        }
        if let Some(previous) = &self.previous {
            builder = builder.migrate_from(previous.distinct(), previous.placing());
        }
        if let Some((nodes, share)) = &self.shadow {
            builder = builder.shadow(nodes.clone(), *share);
        }
        if let Some(near_cache) = &self.near_cache {
            builder = builder.near_cache(near_cache.clone());
        }
        for (prefix, keys) in &self.encryption {
            builder = builder.encrypt(prefix, keys.all().map(|key| key.0));
        }
        Ok(builder)
    }
}

impl Members {
    /// A node that is listed twice under one name stays so, and is refused.
    fn distinct(&self) -> Vec<Node> {
        let has_own_name = |(at, node): (usize, &Node)| {
            self.nodes[..at].iter().all(|earlier| earlier.name() != node.name())
        };
        match self.nodes.iter().enumerate().all(has_own_name) {
            true => Aliased::distinct(&self.nodes),
            false => self.nodes.clone(),
        }
    }

    fn placing(&self) -> impl Fn(&[Node]) -> Box<dyn Placement> + Send + Sync + use<> {
        let (members, distinct) = (self.clone(), self.distinct());
        move |nodes| {
            let place = |nodes| -> Box<dyn Placement> {
                match members.is_modulo {
                    true => Box::new(Modulo::new(nodes, members.hash)),
                    false => Box::new(Ketama::new(nodes, members.hash)),
                }
            };
            match nodes == distinct && nodes != members.nodes {
                true => Box::new(Aliased::new(&members.nodes, place(&members.nodes))),
                false => place(nodes),
            }
        }
    }
}

impl TlsFiles {
    fn settings(&self) -> Result<Tls, Error> {
        let mut tls = self.authorities.as_deref().map_or_else(Tls::system, Tls::trusting)?;
        if let Some([chain, key]) = &self.identity {
            tls = tls.with_identity(chain, key)?;
        }
        self.name.iter().try_fold(tls, |tls, name| tls.with_server_name(name))
    }
}

pub fn near_cache(
    prefixes: &[String],
    (bytes_max, staleness): (Option<usize>, Option<Duration>),
    has_feed: bool,
) -> NearCache {
    let near_cache = bytes_max.into_iter().fold(NearCache::new(prefixes), NearCache::max_bytes);
    let near_cache = staleness.into_iter().fold(near_cache, NearCache::staleness);
    if has_feed { near_cache } else { near_cache.without_feed() }
}

pub fn master_keys(path: &Path) -> Result<MasterKeys, String> {
    let keys = Some(MasterKeys::read(path)?).filter(|keys| !keys.allows_unencrypted());
    keys.ok_or_else(|| {
        format!("{path:?}: `none` is no key for values, which anyone could then forge")
    })
}

pub fn is_modulo(distribution: &str) -> Result<bool, String> {
    match &*distribution.to_ascii_lowercase() {
        "ketama" => Ok(false),
        "modula" | "modulo" => Ok(true),
        "random" => Err("random gives a key no place, so reads would find old values".into()),
        _ => Err("expected ketama or modula".into()),
    }
}

pub fn node(address: &str) -> Result<Node, String> {
    let address = address.trim();
    address.parse::<crate::client::wire::Address>().map(|_| Node::new(address)).map_err(Into::into)
}

pub fn check_name(name: &str) -> Result<(), String> {
    let is_allowed = |it: char| !it.is_control() && !it.is_whitespace();
    match (1..=64).contains(&name.len()) && name.chars().all(is_allowed) {
        true => Ok(()),
        false => Err("a pool's name has 1 to 64 bytes, and no spaces".into()),
    }
}

//! The TOML file of `--config`.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use toml::de::DeTable;

use super::pool::{self, Members, PoolSpec, Source, TlsFiles};
use super::section::{Section, Value};
use super::source::{self, Fault, about, line_at};
use super::spec::{self, DEFAULT_PORT, Door, POOLS_MAX, Spec, THREADS_MAX, number_up_to};
use crate::client::{KeyHash, Node, Tagged};
use crate::config::{self, ClientCertificate, Credentials, TextFile};
use crate::io::tls::server_settings;
use crate::units::{parse_duration, parse_nonzero_duration, parse_share};

const TOP: &[&str] = &[
    "listen",
    "socket_mode",
    "threads",
    "connections",
    "item_size",
    "buffer_budget",
    "metrics",
    "users",
    "tls",
    "pools",
];
const POOL: &[&str] = &[
    "prefix",
    "nodes",
    "dns",
    "fleet",
    "refresh",
    "hash",
    "distribution",
    "hash_tag",
    "replicas",
    "zone",
    "timeout",
    "connections",
    "missed_writes",
    "ramp",
    "fallback",
    "user",
    "password",
    "password_file",
    "tls",
    "gutter",
    "previous",
    "shadow",
    "near_cache",
    "encrypt",
];
const GUTTER_TTL: Duration = Duration::from_secs(10);

pub fn read(path: &Path) -> Result<Spec, String> {
    source::read(path, |text| {
        let document = DeTable::parse(text).map_err(|error| {
            (
                line_at(text.as_bytes(), error.span().unwrap_or_default().start),
                error.message().into(),
            )
        })?;
        let reader = Reader { directory: path.parent().unwrap_or(path) };
        reader.spec(&Section::top(text, document.get_ref()).allow(TOP)?)
    })
}

fn text(text: &str) -> Result<String, Infallible> {
    Ok(text.into())
}

struct Reader<'a> {
    /// Relative paths start here.
    directory: &'a Path,
}

impl Reader<'_> {
    fn spec(&self, top: &Section) -> Result<Spec, Fault> {
        let mut spec = Spec::default();
        top.set(&mut spec.threads, "threads", number_up_to(THREADS_MAX))?;
        top.set(&mut spec.connections_max, "connections", number_up_to(i32::MAX as usize))?;
        top.set(&mut spec.item_bytes_max, "item_size", spec::item_size)?;
        top.set(&mut spec.buffer_bytes, "buffer_budget", spec::buffer_budget)?;
        spec.metrics = top.get("metrics", config::socket_address)?;
        spec.doors = self.doors(top)?;
        let pools = top.value("pools").map(|it| it.as_section()).transpose()?;
        for section in pools.iter().flat_map(Section::values) {
            pool::check_name(section.name).map_err(|cause| (section.line(), cause))?;
            let pool = self.pool(section.name, &section.as_section()?.allow(POOL)?)?;
            pool.check().map_err(|cause| section.fault(cause))?;
            let shares_prefix =
                |it: &&PoolSpec| it.prefixes.iter().any(|it| pool.prefixes.contains(it));
            if let Some(other) = spec.pools.iter().find(shares_prefix) {
                return Err(section.fault(format_args!("{} has the same prefix", other.name)));
            } else if spec.pools.len() == POOLS_MAX {
                return Err(section.fault(format_args!("there are over {POOLS_MAX} pools")));
            }
            spec.pools.push(pool);
        }
        if spec.pools.is_empty() {
            return Err((1, "there is no section [pools.NAME]".into()));
        } else if !spec.pools.iter().any(|it| it.prefixes.contains(&String::new())) {
            spec.notices
                .push("every pool has a prefix, so other keys miss and cannot be written".into());
        }
        Ok(spec)
    }

    fn doors(&self, top: &Section) -> Result<Vec<Door>, Fault> {
        let mode = top.get("socket_mode", spec::socket_mode)?;
        let users = top.get("users", |path| Credentials::read(&self.directory.join(path)))?;
        let tls = top.section("tls", &["certificate", "key", "client_authorities"])?;
        let tls = tls.map(|section| self.server_tls(&section)).transpose()?;
        let mut addresses = Vec::new();
        for element in top.value("listen").iter().flat_map(Value::elements) {
            addresses.extend(element.parse(|it| spec::addresses(it, DEFAULT_PORT, mode))?);
        }
        if addresses.is_empty() {
            addresses.push(config::Address::Tcp(([127, 0, 0, 1], DEFAULT_PORT).into()));
        }
        let door =
            |address| Door { tls: tls.clone(), users: users.clone(), ..Door::open_to_all(address) };
        Ok(addresses.into_iter().map(door).collect())
    }

    fn server_tls(&self, section: &Section) -> Result<(Arc<ServerConfig>, u64), Fault> {
        let chain =
            self.path(section, "certificate")?.ok_or_else(|| section.lacks("a certificate"))?;
        let client_authorities = self.path(section, "client_authorities")?;
        let asked = match client_authorities {
            Some(_) => ClientCertificate::Required,
            None => ClientCertificate::None,
        };
        let tls = config::Tls {
            key: self.path(section, "key")?.unwrap_or_else(|| chain.clone()),
            chain,
            client_authorities,
            verify_mode: 0,
            allows_tls_1_2: true,
            resumes_sessions: true,
        };
        server_settings(&tls, asked).map_err(about(section.line, "tls"))
    }

    fn pool(&self, name: &str, section: &Section) -> Result<PoolSpec, Fault> {
        let sources = [("nodes", Source::List), ("dns", Source::Dns), ("fleet", Source::Fleet)];
        let given: Vec<_> =
            sources.iter().filter(|(key, _)| section.value(key).is_some()).collect();
        let [&(key, source)] = given[..] else {
            return Err(section.lacks("exactly one of nodes, dns and fleet"));
        };
        let mut pool = PoolSpec::new(name, source, members(section, key)?);
        if section.value("prefix").is_some() {
            pool.prefixes = prefixes(section)?;
            pool.prefixes.sort();
            pool.prefixes.dedup();
        }
        section.set(&mut pool.refresh, "refresh", parse_nonzero_duration)?;
        section.set(&mut pool.replicas, "replicas", number_up_to(8))?;
        section.set(&mut pool.timeout, "timeout", parse_nonzero_duration)?;
        section.set(&mut pool.connections, "connections", number_up_to(256))?;
        let log_size = |it: &str| spec::size_within(it, 1, 0..=1 << 32, "at most 4g");
        section.set(&mut pool.missed_bytes_max, "missed_writes", log_size)?;
        section.set(&mut pool.ramp, "ramp", parse_duration)?;
        section.set(&mut pool.fallback, "fallback", parse_duration)?;
        pool.hash_tag = section.get("hash_tag", Tagged::parse_tag)?;
        pool.zone = section.get("zone", text)?;
        pool.login = self.login(section)?;
        let tls = section.section("tls", &["authorities", "certificate", "key", "name"])?;
        pool.tls = tls.map(|it| self.client_tls(&it)).transpose()?;
        if let Some(gutter) = section.section("gutter", &["nodes", "ttl"])? {
            let ttl_max = gutter.get("ttl", parse_nonzero_duration)?.unwrap_or(GUTTER_TTL);
            pool.gutter = Some((nodes(&gutter, "nodes")?, ttl_max));
        }
        let previous = section.section("previous", &["nodes", "hash", "distribution"])?;
        pool.previous = previous.map(|it| members(&it, "nodes")).transpose()?;
        if let Some(shadow) = section.section("shadow", &["nodes", "share"])? {
            let share = shadow.get("share", parse_share)?.ok_or_else(|| shadow.lacks("a share"))?;
            pool.shadow = Some((nodes(&shadow, "nodes")?, share));
        }
        if let Some(near) =
            section.section("near_cache", &["prefix", "size", "staleness", "feed"])?
        {
            let bounds =
                (near.get("size", spec::buffer_budget)?, near.get("staleness", parse_duration)?);
            let has_feed = near.value("feed").map_or(Ok(true), |it| it.as_bool())?;
            pool.near_cache = Some(pool::near_cache(&prefixes(&near)?, bounds, has_feed));
        }
        for element in section.value("encrypt").iter().flat_map(Value::elements) {
            let encrypt = element.as_section()?.allow(&["prefix", "key_file"])?;
            let keys = encrypt.get("key_file", |it| pool::master_keys(&self.directory.join(it)))?;
            let keys = keys.ok_or_else(|| encrypt.lacks("a key_file"))?;
            pool.encryption.extend(prefixes(&encrypt)?.into_iter().map(|it| (it, keys.clone())));
        }
        Ok(pool)
    }

    fn login(&self, section: &Section) -> Result<Option<(String, Vec<u8>)>, Fault> {
        let first_line = |path: &str| {
            let path = self.directory.join(path);
            let file = TextFile::read(&path)?;
            let bytes = file.bytes().strip_prefix("\u{feff}".as_bytes()).unwrap_or(file.bytes());
            Ok::<_, String>(
                bytes.split(|it| b"\r\n".contains(it)).next().unwrap_or_default().to_vec(),
            )
        };
        let inline = section.get("password", text)?.map(String::into_bytes);
        match (section.get("user", text)?, inline, section.get("password_file", first_line)?) {
            (None, None, None) => Ok(None),
            (Some(user), Some(password), None) | (Some(user), None, Some(password)) => {
                Ok(Some((user, password)))
            }
            _ => {
                Err(section.lacks("a user with one of password and password_file, or none of them"))
            }
        }
    }

    fn client_tls(&self, section: &Section) -> Result<TlsFiles, Fault> {
        let contents =
            |name| section.get(name, |path| config::read_bytes(&self.directory.join(path)));
        let identity = match (contents("certificate")?, contents("key")?) {
            (None, Some(_)) => return Err(section.lacks("a certificate for its key")),
            (chain, key) => chain.map(|chain| [chain.clone(), key.unwrap_or(chain)]),
        };
        Ok(TlsFiles {
            authorities: contents("authorities")?,
            identity,
            name: section.get("name", text)?,
        })
    }

    fn path(&self, section: &Section, name: &str) -> Result<Option<PathBuf>, Fault> {
        Ok(section.get(name, text)?.map(|path| self.directory.join(path)))
    }
}

fn prefixes(section: &Section) -> Result<Vec<String>, Fault> {
    let list = section.value("prefix").map(|it| it.elements()).filter(|it| !it.is_empty());
    list.ok_or_else(|| section.lacks("a prefix"))?.iter().map(|it| it.parse(text)).collect()
}

fn members(section: &Section, key: &str) -> Result<Members, Fault> {
    let mut members = Members { nodes: nodes(section, key)?, ..Members::default() };
    section.set(&mut members.hash, "hash", KeyHash::named)?;
    section.set(&mut members.is_modulo, "distribution", pool::is_modulo)?;
    Ok(members)
}

fn nodes(section: &Section, key: &str) -> Result<Vec<Node>, Fault> {
    section.value(key).ok_or_else(|| section.lacks(key))?.elements().iter().map(node).collect()
}

fn node(element: &Value) -> Result<Node, Fault> {
    let Ok(section) = element.as_section() else { return element.parse(pool::node) };
    let section = section.allow(&["address", "weight", "name", "zone"])?;
    let node = section.get("address", pool::node)?.ok_or_else(|| section.lacks("an address"))?;
    let weight = section.get("weight", number_up_to(u32::MAX as usize))?;
    let node = node.with_weight(weight.unwrap_or(1) as u32);
    let node = section.get("name", text)?.into_iter().fold(node, Node::with_name);
    Ok(section.get("zone", text)?.into_iter().fold(node, Node::with_zone))
}

//! The YAML file of twemproxy 0.5.0, read so that every key stays on its node.

use std::path::Path;
use std::time::Duration;

use yaml_rust2::parser::{Event, Parser};

use super::pool::{self, Members, PoolSpec, Source};
use super::source::{self, Fault, about};
use super::spec::{self, Door, POOLS_MAX, Spec, number_up_to};
use crate::client::{KeyHash, Node, Tagged};
use crate::config::Address;

/// twemproxy leaves it to the umask, which is usually 022.
const SOCKET_MODE: u32 = 0o755;

/// A scalar, and its line.
type Text = (String, usize);

/// A setting's name, and its values: several for a list.
type Setting = (Text, Vec<Text>);

pub fn read(path: &Path) -> Result<Spec, String> {
    source::read(path, |text| {
        let mut spec = Spec::default();
        for (name, settings) in pools(text)? {
            add_pool(&mut spec, &name, &settings)?;
        }
        if spec.pools.is_empty() { Err((1, "there is no pool".into())) } else { Ok(spec) }
    })
}

fn pools(text: &str) -> Result<Vec<(Text, Vec<Setting>)>, Fault> {
    let (mut parser, mut pools) = (Parser::new_from_str(text), Vec::<(Text, Vec<Setting>)>::new());
    let (mut depth, mut is_in_list, mut awaits_value) = (0, false, false);
    loop {
        let (event, mark) = parser
            .next_token()
            .map_err(|error| (error.marker().line(), error.info().to_owned()))?;
        let settings = pools.last_mut().map(|(_, settings)| settings);
        match (event, depth, awaits_value, settings) {
            (Event::StreamEnd, ..) => return Ok(pools),
            (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, ..) => {}
            (Event::MappingStart(..), 0, ..) | (Event::MappingStart(..), 1, true, _) => {
                (depth, awaits_value) = (depth + 1, false);
            }
            (Event::MappingEnd, ..) => depth -= 1,
            (Event::Scalar(name, ..), 1, false, _) => {
                pools.push(((name, mark.line()), Vec::new()));
                awaits_value = true;
            }
            (Event::Scalar(name, ..), 2, false, Some(settings)) => {
                settings.push(((name, mark.line()), Vec::new()));
                awaits_value = true;
            }
            (Event::Scalar(value, ..), 2, true, Some(settings)) => {
                settings
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.1.push((value.clone(), mark.line())));
                awaits_value = is_in_list;
            }
            (Event::SequenceStart(..), 2, true, _) if !is_in_list => is_in_list = true,
            (Event::SequenceEnd, ..) => (is_in_list, awaits_value) = (false, false),
            _ => {
                return Err((mark.line(), "expected pools by name, each with its settings".into()));
            }
        }
    }
}

fn add_pool(spec: &mut Spec, (name, line): &Text, settings: &[Setting]) -> Result<(), Fault> {
    let at_pool = |cause: String| about(*line, name)(cause);
    pool::check_name(name).map_err(|cause| (*line, cause))?;
    if spec.pools.iter().any(|it| it.name == *name) || spec.pools.len() == POOLS_MAX {
        return Err(at_pool(format!("each pool needs its own name, and {POOLS_MAX} are the most")));
    }
    let members = Members { hash: KeyHash::Fnv1a64, ..Members::default() };
    let (mut pool, mut listen) = (PoolSpec::new(name, Source::List, members), None);
    for (at, ((key, line), values)) in settings.iter().enumerate() {
        let outcome = match (&**key, &values[..]) {
            _ if settings[..at].iter().any(|((earlier, _), _)| earlier == key) => {
                Err("it is set twice".into())
            }
            ("servers", _) => {
                let node = |(text, line): &Text| node(text).map_err(about(*line, key));
                pool.members.nodes = values.iter().map(node).collect::<Result<_, _>>()?;
                Ok(())
            }
            ("listen", [(value, _)]) => address(value).map(|address| listen = Some(address)),
            (_, [(value, _)]) => apply(&mut pool, key, value).map(|notice| {
                spec.notices.extend(notice.map(|it| format!("pool {name}, {key}: {it}")));
            }),
            _ => Err("expected one value".into()),
        };
        outcome.map_err(about(*line, format_args!("pool {name}, {key}")))?;
    }
    let address = listen.ok_or_else(|| at_pool("it needs listen".into()))?;
    // The order matters to modula.
    pool.members.nodes.sort_by_key(|node| (node.name().len(), node.name().to_owned()));
    pool.check().map_err(at_pool)?;
    spec.doors.push(Door { pool: Some(name.clone()), ..Door::open_to_all(address) });
    spec.pools.push(pool);
    Ok(())
}

/// Returns what the log should say of it.
fn apply(pool: &mut PoolSpec, key: &str, value: &str) -> Result<Option<&'static str>, String> {
    let is_on = || value.parse::<bool>().map_err(|_| "expected true or false");
    let number = || value.parse::<u32>().map_err(|_| "expected a number");
    match key {
        "hash" => pool.members.hash = KeyHash::named(value)?,
        "distribution" => pool.members.is_modulo = pool::is_modulo(value)?,
        "hash_tag" => pool.hash_tag = Some(Tagged::parse_tag(value)?),
        "timeout" if number()? == 0 => return Ok(Some("every wait has a limit, here of 1 s")),
        "timeout" => pool.timeout = Duration::from_millis(number()?.into()),
        "server_connections" => pool.connections = number_up_to(256)(value)?,
        "server_failure_limit" => pool.failures = number()?.max(1),
        "redis" if !is_on()? => {}
        "redis" | "redis_auth" => {
            return Err("this is a Redis pool, and only memcached's protocols are served".into());
        }
        "auto_eject_hosts" if !is_on()? => {}
        "auto_eject_hosts" => {
            return Ok(Some(
                "no node is ejected, since its keys would come back stale. They read as misses until it \
                 returns; with --replicas 2 the next node serves them",
            ));
        }
        "server_retry_timeout" => {
            return Ok(number().map(|_| Some("ignored: a dead node is tried every second"))?);
        }
        "client_connections" => {
            return Ok(number().map(|_| Some("ignored, as by twemproxy; see -c"))?);
        }
        "backlog" | "redis_db" => return Ok(number().map(|_| Some("ignored"))?),
        "preconnect" => {
            return Ok(is_on()?.then_some("ignored: a node is connected to at its first use"));
        }
        "tcpkeepalive" => return Ok((!is_on()?).then_some("ignored: it is always on")),
        "reuseport" => return Ok(is_on()?.then_some("ignored: -t gives one process more threads")),
        _ => return Err("twemproxy has no such setting".into()),
    }
    Ok(None)
}

/// `HOST:PORT`, or `/PATH [MODE]`.
fn address(text: &str) -> Result<Address, String> {
    if text.starts_with('/') {
        let (path, mode) =
            text.rsplit_once(' ').map_or((text, None), |(it, mode)| (it, Some(mode)));
        let mode = mode.map(spec::socket_mode).transpose()?.filter(|&mode| mode != 0);
        return Ok(Address::Unix { path: path.into(), mode: mode.unwrap_or(SOCKET_MODE) });
    }
    let (host, port) = text.rsplit_once(':').ok_or("expected HOST:PORT or a socket's path")?;
    Ok(spec::addresses(&with_port(host, port), 0, None)?.swap_remove(0))
}

/// `HOST:PORT:WEIGHT [NAME]`, or `/PATH:WEIGHT [NAME]`.
fn node(text: &str) -> Result<Node, String> {
    const EXPECTED: &str = "expected HOST:PORT:WEIGHT or /PATH:WEIGHT, and then perhaps a name";
    let (front, name) = text.rsplit_once(' ').map_or((text, None), |(it, name)| (it, Some(name)));
    let (place, weight) = front.rsplit_once(':').ok_or(EXPECTED)?;
    let (node, own_name) = match place.rsplit_once(':') {
        // Its name keeps the colon of the port that it lacks.
        _ if place.starts_with('/') => (pool::node(place)?, format!("{place}:")),
        Some((host, port)) => {
            let name = if port.parse() == Ok(spec::DEFAULT_PORT) { host } else { place };
            (pool::node(&with_port(host, port))?, name.into())
        }
        None => return Err(EXPECTED.into()),
    };
    let weight =
        number_up_to(i32::MAX as usize)(weight).map_err(|it| format!("its weight: {it}"))?;
    Ok(node.with_weight(weight as u32).with_name(name.map_or(own_name, Into::into)))
}

fn with_port(host: &str, port: &str) -> String {
    let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
    if is_bare_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

//! Lists of nodes that change: a fleet's, from `config get cluster`, and the addresses of DNS names.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::error::{Error, quoted};
use super::limits::NODES_MAX;
use super::node::Node;
use super::plan::Plan;
use super::settings::{Following, Settings};
use super::wire::{Address, Connection, Endpoint, Names, in_time, number, unexpected};

const LIST_BYTES_MAX: u64 = 1 << 20;

/// The live nodes. They are reached with TLS if `is_tls`.
pub async fn list_addresses(
    connection: &mut Connection,
    is_tls: bool,
) -> Result<Vec<Address>, Error> {
    match connection.ask(b"config get cluster\r\n").await? {
        line if line.starts_with(b"CONFIG cluster ") => {}
        b"ERROR" | b"END" => return Err(Error::refused("the server is not part of a fleet")),
        line => return Err(unexpected(line)),
    }
    let incoming = &mut connection.incoming;
    let _version = incoming.line().await?;
    let list = incoming.line_of_up_to(LIST_BYTES_MAX).await?;
    let addresses = parse_list(list, is_tls).ok_or_else(|| {
        Error::unavailable(format!("the server listed its fleet as \"{}\"", quoted(list)))
    })?;
    if incoming.line().await? != b"END" && incoming.line().await? != b"END" {
        return Err(unexpected(incoming.last_line()));
    }
    Ok(addresses)
}

async fn list_nodes(connection: &mut Connection, is_tls: bool) -> Result<Vec<Node>, Error> {
    let addresses = list_addresses(connection, is_tls).await?;
    let page: HashMap<_, _> = connection.stats_if_offered("cluster").await?.into_iter().collect();
    let zone_of = |(name, address): (&String, &String)| {
        Some((address.clone(), page.get(&format!("{}:zone", name.strip_suffix(":address")?))?))
    };
    let zones: HashMap<_, _> = page.iter().filter_map(zone_of).collect();
    let node = |address: &Address| {
        let node = Node::new(format!("{}{address}", if is_tls { "tls://" } else { "" }));
        zones.get(&address.to_string()).into_iter().fold(node, |node, zone| node.with_zone(*zone))
    };
    Ok(addresses.iter().map(node).collect())
}

/// Each entry is `host|ip|port`, where either of the first two may be empty.
fn parse_list(list: &[u8], tls: bool) -> Option<Vec<Address>> {
    let entry = |entry: &str| {
        let [name, ip, port] = entry.split('|').collect::<Vec<_>>()[..] else { return None };
        let host = if name.is_empty() { ip } else { name }.to_owned();
        let address = Address::Tcp { host, port: number(port.as_bytes())?, tls };
        // Whatever passes is also safe to show.
        matches!(address.to_string().parse(), Ok(Address::Tcp { .. })).then_some(address)
    };
    let entries = str::from_utf8(list).ok()?.split_ascii_whitespace().map(entry);
    entries.collect::<Option<Vec<_>>>().filter(|list| (1..=NODES_MAX).contains(&list.len()))
}

/// Makes the plan from the first answer, and keeps it current for as long as it lives.
pub(super) async fn follow(
    seeds: Vec<Node>,
    mut settings: Settings,
    following: Following,
    predecessor: Option<&Plan>,
) -> Result<Arc<Plan>, Error> {
    // The nodes go by their addresses, which their certificates will not have.
    if let (Following::Names(_), Some(tls), [seed]) = (following, &mut settings.tls, &seeds[..])
        && let Address::Tcp { host, tls: true, .. } = seed.parse_address()?
    {
        tls.expect_by_default(&host)?;
    }
    let mut follower = Follower { seeds, following, informant: Informant(None) };
    let nodes = follower.list(&settings, &[]).await?;
    let plan = Arc::new(Plan::new(nodes, settings, predecessor)?);
    tokio::spawn(follower.keep_current(Arc::downgrade(&plan)));
    Ok(plan)
}

struct Follower {
    seeds: Vec<Node>,
    following: Following,
    informant: Informant,
}

impl Follower {
    async fn keep_current(mut self, weak: Weak<Plan>) {
        let (Following::Fleet(interval) | Following::Names(interval)) = self.following;
        let mut is_failing = false;
        loop {
            tokio::time::sleep(interval).await;
            let Some(plan) = weak.upgrade() else { return };
            let listed = self.list(&plan.settings, &plan.layout().nodes).await;
            let result = listed.and_then(|nodes| plan.replace(nodes));
            if let (Err(error), false) = (&result, is_failing) {
                log::warn!("keeping the last list of nodes: {error}");
            }
            is_failing = result.is_err();
        }
    }

    async fn list(&mut self, settings: &Settings, known: &[Node]) -> Result<Vec<Node>, Error> {
        if let Following::Names(_) = self.following {
            return resolve(&self.seeds, &settings.names, settings.timeout).await;
        }
        let mut candidates = Vec::new();
        for node in known.iter().chain(&self.seeds) {
            candidates.push(settings.endpoint(node.parse_address()?));
        }
        self.informant.ask(&candidates).await
    }
}

/// Sorted, since resolvers rotate their answers. A name with addresses of both families counts with
/// those of IPv4, or each node would be there twice.
async fn resolve(seeds: &[Node], names: &Names, patience: Duration) -> Result<Vec<Node>, Error> {
    let mut nodes = Vec::new();
    for seed in seeds {
        let Address::Tcp { host, port, tls } = seed.parse_address()? else {
            return Err(Error::invalid("a socket's path is no DNS name"));
        };
        let mut found = names.resolve(&host, patience).await.map_err(|it| it.at(&host))?;
        found.sort();
        let is_ipv4 = found[0].is_ipv4();
        for mut address in found.into_iter().filter(|it| it.is_ipv4() == is_ipv4) {
            address.set_port(port);
            let node = Node::new(format!("{}{address}", if tls { "tls://" } else { "" }));
            let node = node.with_weight(seed.weight());
            nodes.push(seed.zone().into_iter().fold(node, Node::with_zone));
        }
    }
    nodes.sort_by(|a, b| a.address().cmp(b.address()));
    nodes.dedup_by(|a, b| a.address() == b.address());
    Ok(nodes)
}

/// The node that answered last. Staying with it keeps the list from flapping between nodes that
/// disagree for a moment.
struct Informant(Option<(Connection, Endpoint)>);

impl Informant {
    async fn ask(&mut self, candidates: &[Endpoint]) -> Result<Vec<Node>, Error> {
        if let Some((connection, endpoint)) = self.0.take()
            && let Ok(nodes) = self.ask_on(connection, &endpoint).await
        {
            return Ok(nodes);
        }
        let mut failure = Error::invalid("following a fleet needs a node to ask");
        for endpoint in candidates {
            let attempt = async { self.ask_on(Connection::open(endpoint).await?, endpoint).await };
            match attempt.await {
                Ok(nodes) => return Ok(nodes),
                Err(error) => failure = error.at(&endpoint.address),
            }
        }
        Err(failure)
    }

    async fn ask_on(
        &mut self,
        mut connection: Connection,
        endpoint: &Endpoint,
    ) -> Result<Vec<Node>, Error> {
        let listing = list_nodes(&mut connection, endpoint.address.is_tls());
        let nodes = in_time(endpoint.timeout, listing).await?;
        self.0 = Some((connection, endpoint.clone()));
        Ok(nodes)
    }
}

#[cfg(test)]
#[tokio::test]
async fn a_name_gives_the_same_nodes_in_any_order_and_one_family_of_addresses() {
    let names = Names::with(|host| {
        let found: &[_] = match &*host {
            "cache" => &["10.0.0.9:0", "[fd00::1]:0", "10.0.0.10:0", "10.0.0.9:0"],
            "six" => &["[fd00::2]:0"],
            _ => &[],
        };
        Box::pin(async { Ok(found.iter().map(|it| it.parse().unwrap()).collect()) })
    });
    let resolve = async |seed: &str| resolve(&[seed.into()], &names, Duration::from_secs(30)).await;
    assert_eq!(resolve("cache:7").await.unwrap(), ["10.0.0.10:7", "10.0.0.9:7"].map(Node::new));
    assert_eq!(resolve("tls://six").await.unwrap(), [Node::new("tls://[fd00::2]:11211")]);
    assert!(resolve("gone").await.unwrap_err().to_string().contains("no address"));
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_name_is_followed_through_changes_and_failures() {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
    static ADDRESSES: AtomicU8 = AtomicU8::new(2);
    let names = Names::with(|_| {
        let found =
            (1..=ADDRESSES.load(Relaxed)).map(|last| ([127, 0, 0, last], 0).into()).collect();
        Box::pin(async { Ok(found) })
    });
    let (settings, second) = (Settings { names, ..Settings::default() }, Duration::from_secs(1));
    let plan =
        follow(vec!["cache".into()], settings, Following::Names(second), None).await.unwrap();
    for (addresses, nodes) in [(2, 2), (3, 3), (0, 3), (1, 1)] {
        ADDRESSES.store(addresses, Relaxed);
        tokio::time::sleep(3 * second).await;
        assert_eq!(plan.layout().nodes.len(), nodes);
    }
}

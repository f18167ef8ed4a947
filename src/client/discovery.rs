//! The list of a fleet's nodes, from `config get cluster`.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::error::{Error, quoted};
use super::node::Node;
use super::pool::{NODES_MAX, Pool};
use super::settings::Settings;
use super::wire::{Address, Connection, Endpoint, in_time, number, unexpected};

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

/// Makes the pool from the first answer, and keeps it current for as long as it lives.
pub(super) async fn follow(
    seeds: &[Node],
    settings: Settings,
    interval: Duration,
) -> Result<Arc<Pool>, Error> {
    let endpoint = |seed: &Node| Ok(settings.endpoint(seed.parse_address()?));
    let seeds = seeds.iter().map(endpoint).collect::<Result<Vec<_>, Error>>()?;
    let mut informant = Informant(None);
    let pool = Arc::new(Pool::new(informant.ask(&seeds).await?, settings)?);
    tokio::spawn(keep_current(Arc::downgrade(&pool), informant, seeds, interval));
    Ok(pool)
}

async fn keep_current(
    pool: Weak<Pool>,
    mut informant: Informant,
    seeds: Vec<Endpoint>,
    interval: Duration,
) {
    let mut is_failing = false;
    loop {
        tokio::time::sleep(interval).await;
        let Some(pool) = pool.upgrade() else { return };
        let members = pool.members();
        let members = members.iter().map(|member| pool.settings.endpoint(member.address().clone()));
        let candidates: Vec<_> = members.chain(seeds.iter().cloned()).collect();
        let result = informant.ask(&candidates).await.and_then(|nodes| pool.replace(nodes));
        if let (Err(error), false) = (&result, is_failing) {
            log::warn!("keeping the last list of the fleet: {error}");
        }
        is_failing = result.is_err();
    }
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

//! `rebalance`: reads the load of a pool's nodes, and proposes ketama weights that even it out.

mod model;

use std::thread;
use std::time::Duration;

use serde_json::json;

use super::error::Error;
use super::output::{Format, amount, escaped, percent, print, print_json, table};
use super::page::Page;
use super::pool::Pool;
use super::reading::WRITES;
use super::session::Session;
use crate::client::{KeyHash, Node, Tagged};
use crate::protocol::listing::percent_decoded;
use crate::units::parse_duration;
use model::{EVEN_ENOUGH, Load, Model};

#[derive(clap::Args)]
pub struct Args {
    /// How long to watch the load; 0 takes all since each server's start
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    interval: Duration,
    /// The present weights, in the order of the servers [default: 1 each]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..))]
    weights: Vec<u32>,
    /// The names by which the nodes are placed, in the same order [default: their addresses]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    names: Vec<String>,
    /// The pool's hash, as twemproxy names it
    #[arg(long, value_name = "NAME", default_value = "md5", value_parser = KeyHash::named)]
    hash: KeyHash,
    /// The pool's hash tag, such as {}
    #[arg(long, value_name = "XY", value_parser = Tagged::parse_tag)]
    hash_tag: Option<[u8; 2]>,
}

pub fn run(pool: &Pool, args: &Args, format: Format) -> Result<u8, Error> {
    let nodes = nodes(pool, args)?;
    let answers = pool.ask(|server| watch(server, args.interval)).into_iter().zip(pool.names());
    let loads: Vec<Load> =
        answers.map(|(it, name)| it.map_err(|it| it.at(name))).collect::<Result<_, _>>()?;
    let mean = loads.iter().map(|it| it.per_sec).sum::<f64>() / loads.len() as f64;
    if mean == 0.0 {
        return Err(Error::Refused(
            "the servers have had no requests, so there is no load to spread".into(),
        ));
    }
    let proposal = Model::new(nodes.clone(), (args.hash, args.hash_tag), &loads).propose();
    let rows = nodes.iter().zip(&loads).zip(proposal.weights.iter().zip(&proposal.loads));
    if format == Format::Json {
        let row = |((node, load), (weight, expected)): ((&Node, &Load), (&u32, &f64))| {
            json!({
                "server": node.address(), "name": node.name(), "weight": node.weight(),
                "requests_per_sec": load.per_sec, "load": load.per_sec / mean,
                "proposed_weight": weight, "expected_load": expected,
            })
        };
        let nodes: Vec<_> = rows.map(row).collect();
        return print_json(&json!({ "nodes": nodes, "moved_share": proposal.moved_share }))
            .map(|_| 0);
    }
    let mut lines = vec![
        ["node", "requests/s", "of the mean", "weight", "new weight", "expected"].map(String::from),
    ];
    for ((node, load), (weight, &expected)) in rows {
        let [old, new] = [node.weight(), *weight].map(|it| it.to_string());
        lines.push([
            escaped(node.name()),
            amount(load.per_sec),
            percent(load.per_sec / mean),
            old,
            new,
            percent(expected),
        ]);
    }
    let verdict = match (proposal.moved_share, proposal.busiest()) {
        (0.0, ..=EVEN_ENOUGH) => "The load is even. No key needs to move.".into(),
        (share, ..=EVEN_ENOUGH) => format!("{} of the keys would move.", percent(share)),
        (share, _) => format!(
            "{} of the keys would move. No weights were found that do better: look for hot keys.",
            percent(share)
        ),
    };
    print(format!("{}\n{verdict}\n", table(&lines))).map(|_| 0)
}

fn nodes(pool: &Pool, args: &Args) -> Result<Vec<Node>, Error> {
    let addresses = pool.names();
    for (flag, given) in [("--weights", args.weights.len()), ("--names", args.names.len())] {
        if given != 0 && given != addresses.len() {
            return Err(Error::Local(format!(
                "{flag} has {given} entries for {} servers",
                addresses.len()
            )));
        }
    }
    let node = |(at, address): (usize, String)| {
        let node = Node::new(address).with_weight(args.weights.get(at).copied().unwrap_or(1));
        args.names.get(at).into_iter().fold(node, Node::with_name)
    };
    Ok(addresses.into_iter().enumerate().map(node).collect())
}

fn watch(server: &mut Session, interval: Duration) -> Result<Load, Error> {
    let requests = |page: &Page| {
        WRITES
            .iter()
            .chain(&["cmd_get"])
            .filter_map(|it| page.count(it))
            .map(|it| it as f64)
            .sum::<f64>()
    };
    let before = server.stats(&[])?;
    thread::sleep(interval);
    let (after, hot) = (server.stats(&[])?, server.stats_if_offered("hotkeys")?);
    let uptime = after.count("uptime").unwrap_or(1).max(1) as f64;
    let per_sec = match interval.is_zero() {
        true => requests(&after) / uptime,
        false => (requests(&after) - requests(&before)).max(0.0) / interval.as_secs_f64(),
    };
    let window_secs = (hot.count("window_secs").unwrap_or(1).max(1) as f64).min(uptime);
    let hot_key = |rank| {
        let key = percent_decoded(hot.text(&format!("requests:{rank}:key"))?.as_bytes());
        Some((key, hot.count(&format!("requests:{rank}:count"))? as f64 / window_secs))
    };
    Ok(Load { per_sec, hot_keys: (1..).map_while(hot_key).collect() })
}

//! Sends the same random commands to corecache or its proxy and to a real memcached, and compares the replies.
//!
//! ```sh
//! MEMCACHED=/usr/bin/memcached cargo test --test differential -- --ignored
//! ```
//!
//! `SEED=n` runs that one seed, and `SEEDS=n` runs the first n.

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod binary;
mod binary_commands;
mod generator;
mod history;
mod meta_commands;
mod peer;
mod reply;
mod request;
mod text_commands;
mod tokens;

use std::env;
use std::io::Write;
use std::ops::Range;
use std::thread;

use generator::Generator;
use history::History;
use peer::Memcached;
use reply::Reply;
use request::{Request, Side};
use support::client::Client;
use support::data::printable;
use support::proxy::proxy_command;
use support::server::{Server, THREAD_COUNTS, corecache};

const DEFAULT_SEEDS: u64 = 24;
const PIPELINES_PER_SEED: usize = 1000;

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn text_replies_match_memcached() {
    compare_text(seeds().map(Run::start));
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn text_replies_through_the_proxy_match_memcached() {
    compare_text(seeds().map(Run::through_proxy));
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn binary_replies_through_the_proxy_match_memcached() {
    seeds().map(Run::through_proxy).for_each(binary::compare);
}

fn compare_text(runs: impl Iterator<Item = Run>) {
    for mut run in runs {
        let (mut our_client, mut their_client) = (run.ours.connect(), run.theirs.connect());
        for _ in 0..PIPELINES_PER_SEED {
            let pipeline = run.generator.pipeline();
            let their_replies = exchange(&mut their_client, &pipeline, Side::Memcached);
            let mut our_replies = exchange(&mut our_client, &pipeline, Side::Corecache);
            if !run.nodes.1.is_empty() {
                our_replies.iter_mut().for_each(Reply::mend_ttls);
            }
            let replies = our_replies.iter().zip(&their_replies);
            for (request, (our_reply, their_reply)) in pipeline.iter().zip(replies) {
                let sent = printable(&request.encode(Side::Memcached));
                run.history.record(&request.key, format!("{sent} -> {their_reply}"));
                if let Err(why) =
                    our_reply.matches(their_reply, &request.key, &mut run.generator.tokens)
                {
                    let sent = printable(&request.encode(Side::Corecache));
                    panic!(
                        "{why}\n  request {sent}\ncorecache {our_reply}\nmemcached {their_reply}"
                    );
                }
            }
        }
    }
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn binary_replies_match_memcached() {
    for run in seeds().map(Run::start) {
        binary::compare(run);
    }
}

/// Both servers, fresh for one seed.
struct Run {
    ours: Server,
    theirs: Memcached,
    history: History,
    generator: Generator,
    /// Behind `ours`, if that is a proxy.
    nodes: (Vec<Server>, Vec<Memcached>),
}

impl Run {
    fn start(seed: u64) -> Self {
        let threads = THREAD_COUNTS[seed as usize % THREAD_COUNTS.len()];
        let ours = Server::spawn(&mut corecache(&format!("-t {threads} -m 256")));
        Self::beside(ours, Default::default(), seed)
    }

    /// Three nodes, of corecache or of memcached, with one replica or two.
    fn through_proxy(seed: u64) -> Self {
        let (of_memcached, replicas) = (seed % 4 == 3 || seed % 8 == 2, 1 + seed % 2);
        let count = |is_it| 0..if of_memcached == is_it { 3 } else { 0 };
        let own: Vec<_> =
            count(false).map(|_| Server::spawn(&mut corecache("-t 2 -m 256"))).collect();
        let others: Vec<_> = count(true).map(|_| memcached()).collect();
        let addresses = own.iter().map(|it| it.address).chain(others.iter().map(|it| it.address));
        let mut command = proxy_command(&format!("-t 2 -p 0 --timeout 30s --replicas {replicas}"));
        let proxy = Server::spawn(command.args(addresses.map(|it| format!("--node={it}"))));
        Self::beside(proxy, (own, others), seed)
    }

    fn beside(ours: Server, nodes: (Vec<Server>, Vec<Memcached>), seed: u64) -> Self {
        let theirs = memcached();
        let history = History::new(seed, &theirs.version);
        let generator = Generator::new(seed, theirs.is_reference());
        Self { ours, theirs, history, generator, nodes }
    }
}

fn memcached() -> Memcached {
    Memcached::start(&env::var_os("MEMCACHED").expect("MEMCACHED is set"))
}

fn seeds() -> Range<u64> {
    let number = |name| Some(env::var(name).ok()?.parse().expect("a number"));
    match number("SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("SEEDS").unwrap_or(DEFAULT_SEEDS),
    }
}

/// One reply for each request. An `mn` after each shows where its reply ends, even an empty one.
fn exchange(client: &mut Client, pipeline: &[Request], side: Side) -> Vec<Reply> {
    let mut bytes = Vec::new();
    for request in pipeline {
        bytes.extend(request.encode(side));
        bytes.extend(b"mn\r\n");
    }
    let mut writer = client.socket().try_clone().expect("dup");
    thread::scope(|scope| {
        scope.spawn(move || writer.write_all(&bytes).expect("send the pipeline"));
        pipeline.iter().map(|request| Reply::read(client, request, side)).collect()
    })
}

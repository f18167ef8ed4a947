//! Replays recorded memcached exchanges, if there is a `shared` folder beside the checkout.

use std::time::Duration;
use std::{fs, thread};

use serde::Deserialize;

use super::driver::skip;
use super::server::Server;

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/wire-cases.jsonl");

#[derive(Deserialize)]
struct Case {
    name: String,
    send: Vec<Part>,
    reply: String,
    /// A byte offset at which the sender pauses.
    #[serde(default)]
    split_at: usize,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Part {
    Once(String),
    Repeated(String, usize),
}

impl Part {
    fn latin1(&self) -> Vec<u8> {
        let text = match self {
            Self::Once(text) => text.clone(),
            Self::Repeated(text, count) => text.repeat(*count),
        };
        text.chars().map(|c| c.try_into().expect("Latin-1")).collect()
    }
}

pub fn replay(server: &Server) {
    let Ok(cases) = fs::read_to_string(CASES) else {
        return skip("there are no recorded cases beside the checkout");
    };
    for line in cases.lines() {
        let case: Case = serde_json::from_str(line).expect("a case");
        let request: Vec<u8> = case.send.iter().flat_map(Part::latin1).collect();
        let (head, tail) = request.split_at(case.split_at);
        let mut client = server.connect();
        client.check("delete k noreply\r\n", "");
        client.send(head);
        thread::sleep(Duration::from_millis(10));
        client.send(tail);
        client.half_close();
        let reply: String = client.read_until_closed().into_iter().map(char::from).collect();
        assert_eq!(mask_tokens(&reply), mask_tokens(&case.reply), "{}", case.name);
    }
}

fn mask_tokens(reply: &str) -> Vec<String> {
    let mask = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["VALUE", key, flags, len, _cas] => format!("VALUE {key} {flags} {len} CAS"),
        _ => line.to_owned(),
    };
    reply.split("\r\n").map(mask).collect()
}

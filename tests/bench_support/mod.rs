//! A small memcached for `corecache-bench` to talk to, which misbehaves on request.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

/// Gets the number of a get, counted over all connections, and its right reply, which it may
/// change or delay. It returns false to close the connection instead.
type Meddle = dyn Fn(usize, &mut Vec<u8>) -> bool + Send + Sync;

#[derive(Default)]
pub struct State {
    pub items: HashMap<String, Vec<u8>>,
    pub gets: usize,
    /// The lines that answer `stats shards`.
    pub shard_stats: String,
    /// The key, TTL and length of each set.
    pub sets: Vec<String>,
}

/// Serves `listener` until the test process ends.
pub fn serve(
    listener: TcpListener,
    meddle: impl Fn(usize, &mut Vec<u8>) -> bool + Send + Sync + 'static,
) -> Arc<Mutex<State>> {
    let (state, meddle) = (Arc::<Mutex<State>>::default(), Arc::new(meddle));
    let shared = state.clone();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let (state, meddle) = (shared.clone(), meddle.clone());
            thread::spawn(move || converse(&socket, &state, &*meddle));
        }
    });
    state
}

fn converse(mut socket: &TcpStream, state: &Mutex<State>, meddle: &Meddle) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut reader = BufReader::new(socket);
    loop {
        let mut line = String::new();
        reader.read_line(&mut line)?;
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["version"] => socket.write_all(b"VERSION 9.8.7\r\n")?,
            ["stats", "shards"] => write!(socket, "{}END\r\n", state.lock().unwrap().shard_stats)?,
            ["set", key, "0", ttl, length] => {
                let mut value = vec![0; length.parse::<usize>().unwrap() + 2];
                reader.read_exact(&mut value)?;
                value.truncate(value.len() - 2);
                state.lock().unwrap().items.insert(key.to_owned(), value);
                state.lock().unwrap().sets.push(format!("{key} {ttl} {length}"));
                socket.write_all(b"STORED\r\n")?;
            }
            ["delete", key] => {
                let found = state.lock().unwrap().items.remove(key).is_some();
                socket.write_all(if found { b"DELETED\r\n" } else { b"NOT_FOUND\r\n" })?;
            }
            ["get", ref keys @ ..] => {
                let (number, mut reply) = get(&mut state.lock().unwrap(), keys);
                if !meddle(number, &mut reply) {
                    return Ok(());
                }
                socket.write_all(&reply)?;
            }
            _ => return Ok(()),
        }
    }
}

fn get(state: &mut State, keys: &[&str]) -> (usize, Vec<u8>) {
    let mut reply = Vec::new();
    for &key in keys {
        if let Some(value) = state.items.get(key) {
            reply.extend(format!("VALUE {key} 0 {}\r\n", value.len()).bytes());
            reply.extend(value);
            reply.extend(b"\r\n");
        }
    }
    reply.extend(b"END\r\n");
    state.gets += 1;
    (state.gets, reply)
}

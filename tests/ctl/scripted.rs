//! Servers that answer from a script, for figures and faults that a real one cannot be made to show.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use socket2::{Domain, Socket, Type};

/// Answers each line but `version` by `reply`, until the tests end.
pub fn scripted(reply: impl Fn(&str) -> String + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, reply) = (listener.local_addr().unwrap(), Arc::new(reply));
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let reply = reply.clone();
            thread::spawn(move || converse(&socket, &*reply));
        }
    });
    address
}

fn converse(mut socket: &TcpStream, reply: &dyn Fn(&str) -> String) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    for line in BufReader::new(socket).lines() {
        let line = line?;
        let answer = if line == "version" { "VERSION 1.6.45\r\n".into() } else { reply(&line) };
        socket.write_all(answer.as_bytes())?;
    }
    Ok(())
}

/// A `stats` reply from words such as `name=value`. Of two with one name, the first counts.
pub fn page(stats: &str) -> String {
    let line = |stat: &str| format!("STAT {}\r\n", stat.replacen('=', " ", 1));
    stats.split_whitespace().map(line).collect::<String>() + "END\r\n"
}

/// Up for a day at 1,000 gets a second, of which 90% hit, with half of 1 GiB in use.
pub const USUAL: &str = "uptime=86400 get_hits=77760000 get_misses=8640000 evictions=0 \
    bytes=536870912 limit_maxbytes=1073741824 curr_connections=100 max_connections=1024";

/// A memcached whose statistics are the usual ones, but for `changes`.
pub fn server_with(changes: &str) -> SocketAddr {
    let stats = page(&format!("{changes} {USUAL}"));
    scripted(move |line| if line == "stats" { stats.clone() } else { "ERROR\r\n".into() })
}

/// A port that refuses connections, and that no other test can take.
pub fn dead_server() -> SocketAddr {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    Box::leak(Box::new(socket)).local_addr().unwrap().as_socket().unwrap()
}

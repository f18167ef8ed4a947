//! The listening sockets that systemd passes in. They outlive the process, so clients queue through a restart.

use std::io;

use socket2::{Socket, Type};

use crate::config::Address;
use crate::sys;

const FIRST_DESCRIPTOR: i32 = 3;

/// Each stands in for the listener with its address.
#[derive(Default)]
pub struct Inherited(Vec<(Address, Socket)>);

impl Inherited {
    /// At most once, before the process opens any file or forks.
    pub fn from_environment() -> Result<Self, String> {
        let number = |name| std::env::var(name).ok().and_then(|it| it.parse::<u32>().ok());
        // A parent's variables may have been passed on.
        let count =
            number("LISTEN_FDS").filter(|_| number("LISTEN_PID") == Some(std::process::id()));
        let take = |fd| {
            adopt(fd).map_err(|error| format!("cannot use descriptor {fd} of LISTEN_FDS: {error}"))
        };
        (FIRST_DESCRIPTOR..)
            .take(count.unwrap_or(0) as usize)
            .map(take)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Fails for one that the flags do not name, since only they say whether it has TLS.
    pub fn check<'a>(
        &self,
        named: impl Iterator<Item = &'a Address> + Clone,
    ) -> Result<(), String> {
        match self.0.iter().find(|(own, _)| !named.clone().any(|it| is_same(it, own))) {
            Some((stray, _)) => Err(format!(
                "systemd has passed a socket for {stray}, which -l, -p, -U and -s do not name"
            )),
            None => Ok(()),
        }
    }

    pub fn take(&mut self, address: &Address) -> Option<Socket> {
        let place = self.0.iter().position(|it| is_same(&it.0, address))?;
        Some(self.0.remove(place).1)
    }
}

fn is_same(a: &Address, b: &Address) -> bool {
    match (a, b) {
        (Address::Unix { path: a, .. }, Address::Unix { path: b, .. }) => a == b,
        _ => a == b,
    }
}

fn adopt(fd: i32) -> io::Result<(Address, Socket)> {
    let socket = Socket::from(sys::adopt_inherited(fd)?);
    let (local, kind) = (socket.local_addr()?, socket.r#type()?);
    let is_listener = kind == Type::STREAM && socket.is_listener()?;
    let address = match (local.as_socket(), local.as_pathname()) {
        (Some(address), _) if kind == Type::DGRAM => Address::Udp(address),
        (Some(address), _) if is_listener => {
            socket.set_tcp_nodelay(true).and(socket.set_keepalive(true))?;
            Address::Tcp(address)
        }
        (_, Some(path)) if is_listener => Address::Unix { path: path.into(), mode: 0 },
        _ => return Err(io::Error::other("it listens on no port or path; is Accept=yes set?")),
    };
    socket.set_nonblocking(true).map(|()| (address, socket))
}

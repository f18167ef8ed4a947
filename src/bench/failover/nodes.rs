//! The server processes of one run. The first node is the one that dies.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Socket, Type};

use super::args::{Fault, Setup};
use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::server::{Program, Server};
use crate::client::Node;

pub const NODE_COUNT: usize = 3;
const RELEASE_LIMIT: Duration = Duration::from_secs(10);
const RELEASE_POLL: Duration = Duration::from_millis(2);

pub struct Nodes<'a> {
    pub setup: Setup,
    pub program: &'a Program,
    cpus: &'a Cpus,
    memory_mib: u32,
    /// The gutter, if there is one, comes last.
    servers: Vec<Server>,
    /// They keep other programs off a dead node's port, where the load would reach them.
    reservations: Vec<Socket>,
}

/// A process that stays unreaped until [`Nodes::revive`], so that its id cannot pass to another.
pub struct Victim(Pid);

impl<'a> Nodes<'a> {
    pub fn start(
        program: &'a Program,
        cpus: &'a Cpus,
        setup: Setup,
        keys: u32,
    ) -> Result<Self, Error> {
        // 256 bytes a key, so that nothing is evicted.
        let memory_mib = 64 + keys / 4096;
        let (servers, reservations) = (Vec::new(), Vec::new());
        let mut nodes = Self { setup, program, cpus, memory_mib, servers, reservations };
        for _ in 0..NODE_COUNT + usize::from(setup.has_gutter()) {
            let (socket, address) = reserve((Ipv4Addr::LOCALHOST, 0).into())
                .map_err(Error::system("find a free port"))?;
            nodes.reservations.push(socket);
            nodes.servers.push(nodes.launch(address)?);
        }
        Ok(nodes)
    }

    /// Named, so that each run places the keys alike, whatever the ports.
    pub fn pool(&self) -> Vec<Node> {
        let node = |(number, server): (usize, &Server)| {
            Node::from(server.address).with_name(format!("node{number}"))
        };
        (1..=NODE_COUNT).zip(&self.servers).map(node).collect()
    }

    pub fn gutter(&self) -> Option<SocketAddr> {
        self.servers.get(NODE_COUNT).map(|server| server.address)
    }

    pub fn victim(&self) -> Victim {
        let id = self.servers[0].process_id().try_into().ok().and_then(Pid::from_raw);
        Victim(id.expect("a child has a positive id"))
    }

    pub fn revive(&mut self, fault: Fault) -> Result<(), Error> {
        if fault == Fault::Stop {
            return self.victim().signal(Signal::CONT);
        }
        let address = self.servers.remove(0).address;
        await_release(address).map_err(Error::system("get the dead node's port back"))?;
        self.servers.insert(0, self.launch(address)?);
        Ok(())
    }

    /// The client would hide a death that was not planned.
    pub fn check_alive(&mut self) -> Result<(), Error> {
        self.servers.iter_mut().try_for_each(Server::check_alive)
    }

    fn launch(&self, address: SocketAddr) -> Result<Server, Error> {
        Server::start_at(address, self.program, self.cpus, 1, self.memory_mib, None)
    }
}

impl Victim {
    pub fn strike(&self, fault: Fault) -> Result<(), Error> {
        self.signal(if fault == Fault::Kill { Signal::KILL } else { Signal::STOP })
    }

    fn signal(&self, signal: Signal) -> Result<(), Error> {
        kill_process(self.0, signal).map_err(Error::system("signal a node"))
    }
}

/// An io_uring keeps its listener open for a moment after its process has been reaped.
fn await_release(address: SocketAddr) -> io::Result<()> {
    let deadline = Instant::now() + RELEASE_LIMIT;
    loop {
        match reserve(address) {
            Err(_) if Instant::now() < deadline => thread::sleep(RELEASE_POLL),
            result => return result.map(drop),
        }
    }
}

/// A server can listen on the port, but the kernel gives it to no one else.
fn reserve(address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData)?;
    Ok((socket, address))
}

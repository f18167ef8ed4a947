//! Opens the connections, with a limit on every wait.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};
use rustls::ClientConnection;

use super::Plan;
use crate::bench::conversation::Protocol;
use crate::bench::login;

/// An open connection, past its handshake if it has one.
pub struct Link {
    pub socket: TcpStream,
    pub session: Option<ClientConnection>,
}

impl Link {
    pub fn open(address: SocketAddr, plan: &Plan) -> io::Result<Self> {
        Self::over(TcpStream::connect_timeout(&address, plan.timeout)?, plan)
    }

    /// Looks the server up, and connects to the first of its addresses that accepts.
    pub fn first(plan: &Plan) -> io::Result<Self> {
        raise_file_limit();
        Self::over(connect_any(&resolve(&plan.server, plan.timeout)?, plan.timeout)?, plan)
    }

    fn over(mut socket: TcpStream, plan: &Plan) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(plan.timeout))?;
        socket.set_write_timeout(Some(plan.timeout))?;
        let session = plan.tls.as_ref().map(|trust| trust.shake_hands(&plan.server, &mut socket));
        let mut link = Self { session: session.transpose()?, socket };
        match (&plan.login, plan.protocol) {
            (Some(login), Protocol::Binary) => login::in_binary(&mut link, login)?,
            (Some(login), _) => login::in_text(&mut link, login)?,
            (None, _) => {}
        }
        Ok(link)
    }
}

impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.session {
            Some(session) => rustls::Stream::new(session, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.session {
            Some(session) => rustls::Stream::new(session, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        let Self { session, socket } = self;
        session.iter_mut().try_for_each(|session| rustls::Stream::new(session, socket).flush())
    }
}

pub fn connect_all(server: &str, count: u32, timeout: Duration) -> io::Result<Vec<TcpStream>> {
    raise_file_limit();
    let first = connect_any(&resolve(server, timeout)?, timeout)?;
    let address = first.peer_addr()?;
    let mut sockets = vec![first];
    for _ in 1..count {
        sockets.push(TcpStream::connect_timeout(&address, timeout)?);
    }
    for socket in &sockets {
        socket.set_nodelay(true)?;
    }
    Ok(sockets)
}

pub fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If this fails and it matters, connecting says so.
    let _ = setrlimit(Resource::Nofile, limit);
}

/// The resolver has no timeout of its own, so it runs on a thread that can be left behind.
fn resolve(server: &str, timeout: Duration) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = server.parse() {
        return Ok(vec![address]);
    }
    let (sender, receiver) = mpsc::channel();
    let server = server.to_owned();
    thread::Builder::new().spawn(move || sender.send(server.to_socket_addrs()))?;
    match receiver.recv_timeout(timeout) {
        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidInput => {
            Err(io::Error::other("expected HOST:PORT"))
        }
        Ok(addresses) => Ok(addresses?.collect()),
        Err(_) => Err(io::Error::other("looking up the name timed out")),
    }
}

fn connect_any(addresses: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    let mut last_error = io::Error::other("the name has no address");
    for address in addresses {
        match TcpStream::connect_timeout(address, timeout) {
            Ok(socket) => return Ok(socket),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

//! Bytes to and from a server, over TCP, TLS or a Unix socket, under a deadline.

use std::io::{self, ErrorKind, Read, Write};
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use socket2::{SockAddr, Socket, Type};

use super::{Address, Endpoint};
use crate::ctl::error::Error;
use crate::ctl::output::escaped;

pub struct Stream {
    socket: TimedSocket,
    tls: Option<ClientConnection>,
}

impl Stream {
    pub fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let tls = match (&endpoint.tls, &endpoint.address) {
            (Some(settings), Address::Tcp { host, .. }) => {
                let name = endpoint.tls_name.as_ref().unwrap_or(host);
                let name = ServerName::try_from(name.clone())
                    .map_err(Error::cannot(format!("expect {name:?} in a certificate")))?;
                let session = ClientConnection::new(settings.clone(), name);
                Some(session.map_err(Error::cannot("start TLS"))?)
            }
            _ => None,
        };
        let timeout = endpoint.timeout;
        let socket = connect(&endpoint.address, timeout)
            .map_err(|error| Error::Unreachable(format!("cannot connect: {error}")))?;
        Ok(Self { socket: TimedSocket { socket, timeout, deadline: Instant::now() }, tls })
    }

    pub fn restart_timeout(&mut self) {
        self.socket.deadline = Instant::now() + self.socket.timeout;
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).flush(),
            None => Ok(()),
        }
    }
}

/// A socket's own timeout starts afresh with every byte, so a trickle would never trip it.
struct TimedSocket {
    socket: Socket,
    timeout: Duration,
    deadline: Instant,
}

impl TimedSocket {
    fn in_time(
        &mut self,
        set_timeout: fn(&Socket, Option<Duration>) -> io::Result<()>,
        transfer: impl FnOnce(&mut Socket) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        // Less would round to zero, which means no timeout.
        if left >= Duration::from_micros(1) {
            set_timeout(&self.socket, Some(left))?;
            match transfer(&mut self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, format!("no answer within {:?}", self.timeout)))
    }
}

impl Read for TimedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(Socket::set_read_timeout, |socket| socket.read(buffer))
    }
}

impl Write for TimedSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.in_time(Socket::set_write_timeout, |socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn connect(address: &Address, timeout: Duration) -> io::Result<Socket> {
    let candidates = match address {
        Address::Tcp { host, port, .. } => resolve(host.clone(), *port, timeout)?,
        Address::Unix(path) => vec![SockAddr::unix(path)?],
    };
    let mut last_error = io::Error::other("the name has no address");
    for candidate in &candidates {
        let attempt = Socket::new(candidate.domain(), Type::STREAM, None).and_then(|socket| {
            socket.connect_timeout(candidate, timeout / candidates.len() as u32)?;
            if !candidate.is_unix() {
                socket.set_tcp_nodelay(true)?;
            }
            Ok(socket)
        });
        match attempt {
            Ok(socket) => return Ok(socket),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

/// The system's resolver takes no timeout, so it gets a thread that can be left behind.
fn resolve(host: String, port: u16, timeout: Duration) -> io::Result<Vec<SockAddr>> {
    let (sender, answer) = mpsc::sync_channel(1);
    thread::Builder::new().spawn(move || sender.send((host, port).to_socket_addrs()))?;
    let found = answer.recv_timeout(timeout).map_err(|_| io::Error::other("DNS timed out"))?;
    Ok(found?.map(SockAddr::from).collect())
}

pub fn closed() -> Error {
    Error::Unreachable("the server closed the connection".into())
}

pub fn failure(error: io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        // It can quote the names in the server's certificate.
        Some(tls) => Error::Refused(format!("TLS failed: {}", escaped(tls.to_string()))),
        None if error.kind() == ErrorKind::UnexpectedEof => closed(),
        None => Error::Unreachable(error.to_string()),
    }
}

pub struct Pem {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl Pem {
    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&self.bytes).collect();
        parsed.ok().filter(|found| !found.is_empty()).ok_or_else(|| self.lacks("certificate"))
    }

    /// The parser's own messages can quote the file, which may be secret.
    fn lacks(&self, what: &str) -> Error {
        Error::Local(format!("{:?} holds no usable {what} in PEM form", self.path))
    }
}

/// `identity` is a client's chain and its key.
pub fn tls_settings(
    authorities: &Pem,
    identity: Option<(Pem, Pem)>,
) -> Result<Arc<ClientConfig>, Error> {
    let mut roots = RootCertStore::empty();
    if let (0, _) = roots.add_parsable_certificates(authorities.certificates()?) {
        return Err(authorities.lacks("certificate"));
    }
    #[allow(deprecated, reason = "the server uses ring too")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(Error::cannot("start TLS"))?
        .with_root_certificates(roots);
    let Some((chain, key)) = identity else { return Ok(builder.with_no_client_auth().into()) };
    let secret = PrivateKeyDer::from_pem_slice(&key.bytes).map_err(|_| key.lacks("private key"))?;
    let settings = builder.with_client_auth_cert(chain.certificates()?, secret);
    Ok(settings.map_err(Error::cannot(format!("use {:?} with {:?}", key.path, chain.path)))?.into())
}

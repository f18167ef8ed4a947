//! TLS: whom to trust, the handshake, and a transport that encrypts over another.

use std::io::{self, BufRead, ErrorKind, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, DigitallySignedStruct, SignatureScheme,
    WantsVerifier,
};

use super::{OnData, Transport};
use crate::bench::error::{Error, Failure, shown_path};
use crate::client::wire::{Authorities, PLAIN_PORT, Restated, Verifier, provider};

/// Which certificates a server may show.
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

impl Trust {
    /// Those signed by a certificate of this PEM file.
    pub fn in_file(path: &Path) -> Result<Self, Error> {
        let roots = read_roots(path).map_err(Error::system(format!("use {}", shown_path(path))))?;
        let verifier = Verifier::new(roots.into(), true);
        let builder = builder().dangerous().with_custom_certificate_verifier(verifier);
        Ok(Self(builder.with_no_client_auth().into()))
    }

    pub fn anyone() -> Self {
        let verifier = Arc::new(AnyCertificate(provider().signature_verification_algorithms));
        let builder = builder().dangerous().with_custom_certificate_verifier(verifier);
        Self(builder.with_no_client_auth().into())
    }

    /// The certificate must name the host of `server`. The socket's timeouts bound each wait.
    pub fn shake_hands(
        &self,
        server: &str,
        socket: &mut TcpStream,
    ) -> io::Result<ClientConnection> {
        let host =
            server.rsplit_once(':').map_or(server, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut session = ClientConnection::new(self.0.clone(), name).map_err(io::Error::other)?;
        session.set_buffer_limit(None);
        while session.is_handshaking() || session.wants_write() {
            session.complete_io(socket).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => {
                    io::Error::other(format!("the TLS handshake timed out; {PLAIN_PORT}"))
                }
                _ if is_garbled(&error) => {
                    io::Error::other(format!("the TLS handshake failed; {PLAIN_PORT}"))
                }
                _ => io::Error::other(format!("the TLS handshake failed: {error}")),
            })?;
        }
        Ok(session)
    }
}

fn read_roots(path: &Path) -> io::Result<Authorities> {
    let mut roots = Authorities::default();
    for certificate in CertificateDer::pem_file_iter(path).map_err(io::Error::other)? {
        roots.add(certificate.map_err(io::Error::other)?).map_err(io::Error::other)?;
    }
    if roots.is_empty() {
        return Err(io::Error::other("it holds no certificate"));
    }
    Ok(roots)
}

fn is_garbled(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(cause, None | Some(rustls::Error::InvalidMessage(_)))
}

fn builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
}

/// Checks only that the server holds the key of whatever certificate it shows.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(
            message,
            &Restated::new(certificate, None)?.der,
            signed,
            &self.0,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            &Restated::new(certificate, None)?.der,
            signed,
            &self.0,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

pub struct Encrypted {
    inner: Box<dyn Transport>,
    /// Each connection's session, and what it has yet to encrypt.
    links: Vec<(ClientConnection, Vec<u8>)>,
}

impl Encrypted {
    pub fn new(
        inner: Box<dyn Transport>,
        sessions: impl Iterator<Item = ClientConnection>,
    ) -> Self {
        Self { inner, links: sessions.map(|session| (session, Vec::new())).collect() }
    }
}

impl Transport for Encrypted {
    fn outbox(&mut self, connection: usize) -> &mut Vec<u8> {
        &mut self.links[connection].1
    }

    fn flush(&mut self, connection: usize) -> Result<(), Failure> {
        let (session, plain) = &mut self.links[connection];
        session.writer().write_all(plain)?;
        plain.clear();
        while session.wants_write() {
            session.write_tls(self.inner.outbox(connection))?;
        }
        self.inner.flush(connection)
    }

    fn exchange(&mut self, on_data: OnData) -> Result<bool, Failure> {
        self.inner.exchange(&mut |connection, mut records| {
            let (session, _) = &mut self.links[connection];
            while !records.is_empty() {
                session.read_tls(&mut records)?;
                session.process_new_packets().map_err(io::Error::other)?;
                let mut reader = session.reader();
                loop {
                    let plain = match reader.fill_buf() {
                        Ok([]) => return Err(Failure::Closed),
                        Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                        other => other?,
                    };
                    on_data(connection, plain)?;
                    let used = plain.len();
                    reader.consume(used);
                }
            }
            Ok(())
        })
    }

    fn sleep(&mut self, limit: Duration) -> io::Result<()> {
        self.inner.sleep(limit)
    }
}

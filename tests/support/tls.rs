//! Certificates made on the spot, and a blocking TLS client.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use super::data::printable;
use super::time::PATIENCE;

const HOST: &str = "localhost";

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub certificate: Certificate,
    pub key: KeyPair,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn issue(&self) -> Identity {
        self.issue_for(CertificateParams::new([HOST.to_owned()]).unwrap())
    }

    pub fn issue_for(&self, params: CertificateParams) -> Identity {
        let key = KeyPair::generate().unwrap();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    /// Writes `ca.pem`, and a new identity as `chain.pem` and `key.pem`.
    pub fn write_files(&self, directory: &Path) {
        let Identity { certificate, key } = self.issue();
        fs::write(directory.join("ca.pem"), self.0.pem()).unwrap();
        fs::write(directory.join("chain.pem"), certificate.pem()).unwrap();
        fs::write(directory.join("key.pem"), key.serialize_pem()).unwrap();
    }

    /// The settings of a client that trusts this authority alone.
    pub fn client(
        &self,
        version: &'static SupportedProtocolVersion,
        identity: Option<Identity>,
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[allow(deprecated, reason = "another provider than the server's")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots);
        Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some(Identity { certificate, key }) => {
                let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
                builder.with_client_auth_cert(vec![certificate.into()], key).unwrap()
            }
        })
    }
}

pub struct TlsClient(pub StreamOwned<ClientConnection, TcpStream>);

impl TlsClient {
    /// Returns after a first reply, because TLS 1.3 refuses a client only after its handshake.
    pub fn connect(address: SocketAddr, settings: &Arc<ClientConfig>) -> io::Result<Self> {
        Self::greet(address, settings, b"mn\r\n", b"MN\r\n")
    }

    pub fn greet(
        address: SocketAddr,
        settings: &Arc<ClientConfig>,
        request: &[u8],
        expected: &[u8],
    ) -> io::Result<Self> {
        let socket = TcpStream::connect_timeout(&address, PATIENCE)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let tls = ClientConnection::new(settings.clone(), HOST.try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(tls, socket);
        let mut reply = vec![0; expected.len()];
        let result = stream.write_all(request).and_then(|()| stream.read_exact(&mut reply));
        result.inspect_err(|error| assert_ne!(error.kind(), ErrorKind::WouldBlock, "no answer"))?;
        assert_eq!(reply, expected);
        Ok(Self(stream))
    }

    #[track_caller]
    pub fn send(&mut self, request: impl AsRef<[u8]>) {
        self.0.write_all(request.as_ref()).and_then(|()| self.0.flush()).expect("send");
    }

    #[track_caller]
    pub fn expect(&mut self, reply: impl AsRef<[u8]>) {
        let mut got = vec![0; reply.as_ref().len()];
        self.0.read_exact(&mut got).expect("a reply");
        assert!(got == reply.as_ref(), "got {}", printable(&got));
    }

    #[track_caller]
    pub fn check(&mut self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) {
        self.send(request);
        self.expect(reply);
    }

    /// Fails unless the server ends with `close_notify`.
    pub fn read_to_end(&mut self) -> io::Result<Vec<u8>> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).map(|_| rest)
    }
}

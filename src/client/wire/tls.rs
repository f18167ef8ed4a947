//! Whom to trust, and who we are.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::io_failure;
use crate::client::Error;

/// Debian, Red Hat and Alpine, SUSE, macOS.
const SYSTEM_AUTHORITIES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The settings for `tls://` addresses. Errors never quote a key.
#[derive(Clone)]
pub struct Tls {
    roots: Arc<RootCertStore>,
    config: Arc<ClientConfig>,
    name: Option<ServerName<'static>>,
}

impl Tls {
    /// Trusts the authorities of this system.
    pub fn system() -> Result<Self, Error> {
        let pem = SYSTEM_AUTHORITIES.iter().find_map(|path| std::fs::read(path).ok());
        Self::trusting(&pem.ok_or_else(|| Error::invalid("this system lists no authorities"))?)
    }

    /// Trusts only the authorities in this PEM text.
    pub fn trusting(authorities: &[u8]) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        if let (0, _) = roots.add_parsable_certificates(certificates(authorities)?) {
            return Err(lacking("certificate"));
        }
        let roots = Arc::new(roots);
        let config = builder()?.with_root_certificates(roots.clone()).with_no_client_auth();
        Ok(Self { roots, config: config.into(), name: None })
    }

    /// Shows servers this chain of certificates. It and its key are PEM text.
    pub fn with_identity(self, chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| lacking("private key"))?;
        let config = builder()?
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(certificates(chain)?, key)
            .map_err(|cause| Error::invalid(format!("the key does not fit the chain: {cause}")))?;
        Ok(Self { config: config.into(), ..self })
    }

    /// Expects `name` in every server's certificate, instead of the host of its address.
    pub fn with_server_name(self, name: &str) -> Result<Self, Error> {
        Ok(Self { name: Some(server_name(name)?), ..self })
    }

    pub(super) async fn start(
        &self,
        host: &str,
        socket: TcpStream,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let name = self.name.clone().map_or_else(|| server_name(host), Ok)?;
        TlsConnector::from(self.config.clone()).connect(name, socket).await.map_err(io_failure)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Tls").field("name", &self.name).finish_non_exhaustive()
    }
}

fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, Error> {
    #[allow(deprecated, reason = "the server uses ring too")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into());
    builder.with_safe_default_protocol_versions().map_err(|it| Error::invalid(it.to_string()))
}

fn server_name(name: &str) -> Result<ServerName<'static>, Error> {
    let invalid =
        |cause| Error::invalid(format!("cannot expect {name:?} in a certificate: {cause}"));
    name.to_owned().try_into().map_err(invalid)
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    parsed.ok().filter(|found| !found.is_empty()).ok_or_else(|| lacking("certificate"))
}

/// The parser's own messages can quote the text, which may be secret.
fn lacking(what: &str) -> Error {
    Error::invalid(format!("the PEM text holds no usable {what}"))
}

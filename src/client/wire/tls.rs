//! Whom to trust, and who we are.

use std::fmt;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ConfigBuilder};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::failure::io_failure;
use super::verifier::{Authorities, Verifier, identity, provider};
use crate::client::error::Error;

/// Debian, Red Hat and Alpine, SUSE, macOS.
const SYSTEM_AUTHORITIES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

pub const PLAIN_PORT: &str = "the port may be one without TLS";

/// The settings for `tls://` addresses. Errors never quote a key.
#[derive(Clone)]
pub struct Tls {
    roots: Arc<Authorities>,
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
        let mut roots = Authorities::default();
        // A system's list may hold some that cannot be read.
        certificates(authorities)?.into_iter().for_each(|it| _ = roots.add(it));
        if roots.is_empty() {
            return Err(lacking("certificate"));
        }
        let roots = Arc::new(roots);
        let config = builder(&roots)?.with_no_client_auth();
        Ok(Self { roots, config: config.into(), name: None })
    }

    /// Shows servers this chain of certificates. It and its key are PEM text.
    pub fn with_identity(self, chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| lacking("private key"))?;
        let (chain, key) = (certificates(chain)?, provider().key_provider.load_private_key(key));
        let identity = key
            .and_then(|key| identity(chain, key))
            .map_err(|cause| Error::invalid(format!("the key does not fit the chain: {cause}")))?;
        let resolver = Arc::new(SingleCertAndKey::from(identity));
        let config = builder(&self.roots)?.with_client_cert_resolver(resolver);
        Ok(Self { config: config.into(), ..self })
    }

    /// Expects `name` in every server's certificate, instead of the host of its address.
    pub fn with_server_name(self, name: &str) -> Result<Self, Error> {
        Ok(Self { name: Some(server_name(name)?), ..self })
    }

    pub(crate) fn expect_by_default(&mut self, name: &str) -> Result<(), Error> {
        self.name.get_or_insert(server_name(name)?);
        Ok(())
    }

    /// For a system without authorities.
    pub(crate) fn trusting_nobody() -> Result<ClientConfig, Error> {
        Ok(builder(&Arc::default())?.with_no_client_auth())
    }

    pub(crate) fn config(&self) -> ClientConfig {
        (*self.config).clone()
    }

    pub(super) async fn start(
        &self,
        host: &str,
        socket: TcpStream,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let name = self.name.clone().map_or_else(|| server_name(host), Ok)?;
        let started = TlsConnector::from(self.config.clone()).connect(name, socket).await;
        started.map_err(|error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) => {
                Error::refused(format!("TLS failed: {PLAIN_PORT}"))
            }
            None => Error::unavailable(format!(
                "{} in the TLS handshake; {PLAIN_PORT}",
                io_failure(error)
            )),
            Some(_) => io_failure(error),
        })
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Tls").field("name", &self.name).finish_non_exhaustive()
    }
}

fn builder(
    roots: &Arc<Authorities>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, Error> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|it| Error::invalid(it.to_string()))?.dangerous();
    Ok(builder.with_custom_certificate_verifier(Verifier::new(roots.clone(), true)))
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

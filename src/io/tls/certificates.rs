//! From PEM files to each listener's rustls settings.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ServerConfig, version};

use crate::client::wire::{Authorities, Verifier, expiry_of, identity, provider};
use crate::config::{ClientCertificate, Config, Tls};

const FILE_BYTES_MAX: usize = 4 << 20;
/// For TLS 1.2 clients that resume without a ticket.
const CACHED_SESSIONS_MAX: usize = 1024;

#[derive(Default)]
struct Settings {
    /// With `None` for one without TLS.
    by_listener: Vec<Option<Arc<ServerConfig>>>,
    expires_at: u64,
}

/// What new connections get. A core takes the lock only when it accepts one.
pub struct Certificates {
    current: RwLock<Settings>,
    /// Keeps a slow refresh from replacing the result of a later one.
    refreshing: Mutex<()>,
}

impl Certificates {
    pub fn read(config: &Config) -> Result<Self, String> {
        Ok(Self { current: RwLock::new(read_settings(config)?), refreshing: Mutex::new(()) })
    }

    /// Reads the files again. A failure changes nothing.
    pub fn refresh(&self, config: &Config) -> Result<(), String> {
        let _turn = self.refreshing.lock();
        let settings = read_settings(config)?;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = settings;
        Ok(())
    }

    pub(super) fn of_listener(&self, listener: usize) -> Option<Arc<ServerConfig>> {
        self.current
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .by_listener
            .get(listener)?
            .clone()
    }

    /// In Unix time, of the first in the chain to expire.
    pub fn expires_at(&self) -> u64 {
        self.current.read().unwrap_or_else(PoisonError::into_inner).expires_at
    }
}

fn read_settings(config: &Config) -> Result<Settings, String> {
    let Some(tls) = &config.tls else { return Ok(Settings::default()) };
    let (settings, expires_at) = read_files(tls)?;
    let by_listener =
        config.listeners.iter().map(|listener| listener.tls.map(&settings).transpose());
    Ok(Settings { by_listener: by_listener.collect::<Result<_, _>>()?, expires_at })
}

/// Also returns when the chain expires.
pub fn server_settings(
    tls: &Tls,
    asked: ClientCertificate,
) -> Result<(Arc<ServerConfig>, u64), String> {
    let (settings, expires_at) = read_files(tls)?;
    Ok((settings(asked)?, expires_at))
}

type Outcome = Result<Arc<ServerConfig>, String>;

/// Also returns when the chain expires.
fn read_files(tls: &Tls) -> Result<(impl Fn(ClientCertificate) -> Outcome, u64), String> {
    let provider = provider();
    let identity = Arc::new(read_identity(tls, &provider)?);
    let authorities = tls.client_authorities.as_deref().map(read_authorities).transpose()?;
    let expires_at = identity.cert.iter().filter_map(|it| expiry_of(it)).min().unwrap_or(0);
    let settings = move |asked| {
        let verifier = verifier(asked, authorities.as_ref())?;
        listener_settings(tls, provider.clone(), identity.clone(), verifier)
            .map_err(|error| format!("cannot set up TLS: {error}"))
    };
    Ok((settings, expires_at))
}

/// No two listeners share sessions, so none resumes one that it would not have verified.
fn listener_settings(
    tls: &Tls,
    provider: Arc<CryptoProvider>,
    identity: Arc<CertifiedKey>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let versions = [&version::TLS13, &version::TLS12];
    let mut settings = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(if tls.allows_tls_1_2 { &versions } else { &versions[..1] })?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    if tls.resumes_sessions {
        settings.session_storage = ServerSessionMemoryCache::new(CACHED_SESSIONS_MAX);
        settings.ticketer = aws_lc_rs::Ticketer::new()?;
    } else {
        settings.session_storage = Arc::new(NoServerSessionStorage {});
        settings.send_tls13_tickets = 0;
    }
    Ok(Arc::new(settings))
}

fn verifier(
    asked: ClientCertificate,
    authorities: Option<&Arc<Authorities>>,
) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let is_required = asked == ClientCertificate::Required;
    match (asked, authorities) {
        (ClientCertificate::None, _) => Ok(WebPkiClientVerifier::no_client_auth()),
        (_, None) if is_required => Err("cannot verify clients without -o ssl_ca_cert".into()),
        _ => Ok(Verifier::new(authorities.cloned().unwrap_or_default(), is_required)),
    }
}

fn read_identity(tls: &Tls, provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let chain = read_certificates(&tls.chain)?;
    // The parser's own messages can quote the file, which is secret.
    let key = PrivateKeyDer::from_pem_slice(&read_file(&tls.key)?)
        .map_err(|_| unusable(&tls.key, "it holds no unencrypted private key in PEM form"))?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        unusable(
            &tls.key,
            "the key is not RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519",
        )
    })?;
    match identity(chain, key) {
        Ok(identity) => Ok(identity),
        Err(rustls::Error::InconsistentKeys(_)) => {
            let chain = &tls.chain;
            Err(unusable(&tls.key, format_args!("it does not match the certificate in {chain:?}")))
        }
        Err(error) => Err(unusable(&tls.chain, describe(error))),
    }
}

fn read_authorities(path: &Path) -> Result<Arc<Authorities>, String> {
    let mut authorities = Authorities::default();
    for certificate in read_certificates(path)? {
        authorities.add(certificate).map_err(|error| unusable(path, describe(error)))?;
    }
    Ok(Arc::new(authorities))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let parsed: Result<Vec<_>, pem::Error> =
        CertificateDer::pem_slice_iter(&read_file(path)?).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(unusable(path, "it holds no certificate in PEM form")),
        Err(_) => Err(unusable(path, "its PEM form is damaged")),
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    // A pipe with no writer would otherwise hold up the control thread for good.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    match file.and_then(|file| file.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes)) {
        Ok(..=FILE_BYTES_MAX) => Ok(bytes),
        Ok(_) => Err(unusable(path, format_args!("it is over {} MiB", FILE_BYTES_MAX >> 20))),
        Err(error) => Err(unusable(path, error)),
    }
}

/// rustls words every certificate error as the peer's.
fn describe(error: rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(cause) => format!("invalid certificate: {cause}"),
        error => error.to_string(),
    }
}

fn unusable(path: &Path, cause: impl Display) -> String {
    format!("cannot use {path:?} for TLS: {cause}")
}

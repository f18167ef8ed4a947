//! What both ends of TLS ask of a peer's certificate, and of their own.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use webpki::KeyUsage;

use super::certificate::Restated;

#[cfg(feature = "server")]
pub fn provider() -> Arc<CryptoProvider> {
    crypto::aws_lc_rs::default_provider().into()
}

#[cfg(not(feature = "server"))]
#[allow(deprecated, reason = "ring lacks P-521 and post-quantum keys, but builds in seconds")]
pub fn provider() -> Arc<CryptoProvider> {
    crypto::ring::default_provider().into()
}

/// Fails unless the key is that of the chain's first certificate.
pub fn identity(
    chain: Vec<CertificateDer<'static>>,
    key: Arc<dyn SigningKey>,
) -> Result<CertifiedKey, Error> {
    let own = Restated::new(chain.first().ok_or(Error::NoCertificatesPresented)?, None)?;
    CertifiedKey::new(vec![own.der], key.clone()).keys_match()?;
    Ok(CertifiedKey::new(chain, key))
}

/// The certificates that are trusted.
#[derive(Debug, Default)]
pub struct Authorities {
    issuers: Vec<TrustAnchor<'static>>,
    /// Those that say that they are no authority vouch only for themselves.
    leaves: Vec<(CertificateDer<'static>, TrustAnchor<'static>)>,
}

impl Authorities {
    pub fn add(&mut self, certificate: CertificateDer<'static>) -> Result<(), Error> {
        let mut parsed = RootCertStore::empty();
        parsed.add(certificate.clone())?;
        let restated = Restated::new(&certificate, None)?;
        if !restated.is_leaf {
            self.issuers.extend(parsed.roots);
        } else if restated.is_own_issuer {
            self.leaves.extend(parsed.roots.pop().map(|anchor| (certificate, anchor)));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.issuers.is_empty() && self.leaves.is_empty()
    }

    fn anchors_for(&self, certificate: &CertificateDer) -> &[TrustAnchor<'static>] {
        let own = self.leaves.iter().find(|(leaf, _)| leaf == certificate);
        own.map_or(&self.issuers, |(_, anchor)| std::slice::from_ref(anchor))
    }

    fn subjects(&self) -> Vec<DistinguishedName> {
        let anchors = self.issuers.iter().chain(self.leaves.iter().map(|(_, anchor)| anchor));
        anchors.map(|anchor| DistinguishedName::in_sequence(&anchor.subject)).collect()
    }
}

#[derive(Debug)]
pub struct Verifier {
    authorities: Arc<Authorities>,
    subjects: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
    is_required: bool,
}

impl Verifier {
    /// Without `is_required`, a client may show no certificate.
    pub fn new(authorities: Arc<Authorities>, is_required: bool) -> Arc<Self> {
        let (subjects, algorithms) =
            (authorities.subjects(), provider().signature_verification_algorithms);
        Arc::new(Self { authorities, subjects, algorithms, is_required })
    }
}

/// The methods that the two traits have in common.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let certificate = Restated::new(certificate, None)?.der;
            crypto::verify_tls12_signature(message, &certificate, signed, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let certificate = Restated::new(certificate, None)?.der;
            crypto::verify_tls13_signature(message, &certificate, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let host = if let ServerName::DnsName(host) = name { Some(host.as_ref()) } else { None };
        let trust = (self.authorities.anchors_for(certificate), self.algorithms.all);
        let certificate = Restated::new(certificate, host)?;
        certificate.verify(intermediates, trust, now, KeyUsage::server_auth())?;
        rustls::client::verify_server_name(&(&certificate.der).try_into()?, name)?;
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let trust = (self.authorities.anchors_for(certificate), self.algorithms.all);
        Restated::new(certificate, None)?.verify(
            intermediates,
            trust,
            now,
            KeyUsage::client_auth(),
        )?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}

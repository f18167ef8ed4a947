//! Certificates as `openssl` makes them by default, in a form that webpki reads.
//!
//! webpki refuses a peer's certificate that is of version 1 or marked as an authority's, and knows
//! no host name in the subject. OpenSSL takes all three. So the peer's certificate is restated
//! without these traits. Every check is still webpki's, and every signature the provider's, which
//! gets the bytes that were really signed.

use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
    TrustAnchor, UnixTime,
};
use rustls::{CertificateError, Error, OtherError};
use webpki::{EndEntityCert, KeyUsage};

use super::der::{self, Element, SEQUENCE};

// All in DER.
const VERSION_TAG: u8 = 0xa0;
const VERSION_3: [u8; 5] = [VERSION_TAG, 3, 2, 1, 2];
const EXTENSIONS_TAG: u8 = 0xa3;
const BASIC_CONSTRAINTS: [u8; 5] = [6, 3, 0x55, 0x1d, 19];
const ALTERNATIVE_NAMES: [u8; 5] = [6, 3, 0x55, 0x1d, 17];
const COMMON_NAME: [u8; 5] = [6, 3, 0x55, 4, 3];
const DNS_NAME_TAG: u8 = 0x82;
const OCTETS_TAG: u8 = 4;
const IS_AUTHORITY: [u8; 3] = [1, 1, 0xff];
/// Without the version.
const ISSUER_FIELD: usize = 2;
const VALIDITY_FIELD: usize = 3;
const SUBJECT_FIELD: usize = 4;

/// In Unix time.
#[cfg(feature = "server")]
pub fn expiry_of(certificate: &[u8]) -> Option<u64> {
    let mut fields = der::inside(der::inside(certificate, SEQUENCE)?.first()?.whole, SEQUENCE)?;
    fields.drain(..usize::from(fields.first()?.tag == VERSION_TAG));
    let time = der::split(fields.get(VALIDITY_FIELD)?.content)?.get(1)?.content;
    // Years from 1950 to 2049 have two digits.
    let century = match time {
        _ if time.len() == "YYYYMMDDhhmmssZ".len() => "",
        [b'5'..=b'9', ..] => "19",
        _ => "20",
    };
    let digits = format!("{century}{}", str::from_utf8(time).ok()?);
    let part = |at: usize| digits.get(at..at + 2).unwrap_or_default();
    let text = format!(
        "{}-{}-{}T{}:{}:{}Z",
        digits.get(..4)?,
        part(4),
        part(6),
        part(8),
        part(10),
        part(12)
    );
    Some(
        humantime::parse_rfc3339(&text).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs(),
    )
}

pub struct Restated {
    pub der: CertificateDer<'static>,
    /// The part under the signature, as it was and as it is in `der`.
    signed: Vec<u8>,
    restated: Vec<u8>,
    /// Those of its subject.
    #[cfg_attr(not(feature = "server"), expect(dead_code))]
    pub common_names: Vec<String>,
    /// It says that it may sign no other certificate.
    pub is_leaf: bool,
    pub is_own_issuer: bool,
}

impl Restated {
    /// If the certificate has no alternative names, a common name that is `host` becomes one.
    pub fn new(certificate: &CertificateDer, host: Option<&str>) -> Result<Self, Error> {
        Self::parse(certificate, host).ok_or(CertificateError::BadEncoding.into())
    }

    fn parse(certificate: &[u8], host: Option<&str>) -> Option<Self> {
        let parts = der::inside(certificate, SEQUENCE)?;
        let (signed, signature) = parts.split_first()?;
        let mut fields = der::inside(signed.whole, SEQUENCE)?;
        fields.drain(..usize::from(fields.first()?.tag == VERSION_TAG));
        let common_names = common_names(fields.get(SUBJECT_FIELD)?).unwrap_or_default();

        let extensions = match fields.pop_if(|field| field.tag == EXTENSIONS_TAG) {
            Some(field) => der::inside(field.content, SEQUENCE)?,
            None => Vec::new(),
        };
        let (constraints, kept): (Vec<_>, Vec<_>) =
            extensions.into_iter().partition(|it| it.content.starts_with(&BASIC_CONSTRAINTS));
        let has_names = kept.iter().any(|it| it.content.starts_with(&ALTERNATIVE_NAMES));
        let is_named = |host: &&str| common_names.iter().any(|it| it.eq_ignore_ascii_case(host));
        let name = host.filter(is_named).filter(|_| !has_names).map(alternative_name);
        let extensions = der::wrap(SEQUENCE, &[&der::join(&kept), &name.unwrap_or_default()]);
        let extensions = der::wrap(EXTENSIONS_TAG, &[&extensions]);

        let restated = der::wrap(SEQUENCE, &[&VERSION_3, &der::join(&fields), &extensions]);
        Some(Self {
            der: der::wrap(SEQUENCE, &[&restated, &der::join(signature)]).into(),
            signed: signed.whole.into(),
            restated,
            common_names,
            is_own_issuer: fields.get(ISSUER_FIELD)?.whole == fields.get(SUBJECT_FIELD)?.whole,
            is_leaf: constraints.iter().any(|it| allows_signing(it) != Some(true)),
        })
    }

    /// Whether it is valid now for `usage`, and has a chain to one of `anchors`.
    pub fn verify(
        &self,
        intermediates: &[CertificateDer],
        (anchors, algorithms): (&[TrustAnchor], &[&dyn SignatureVerificationAlgorithm]),
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let wrap = |&algorithm| OverOriginal { algorithm, certificate: self };
        let algorithms: Vec<_> = algorithms.iter().map(wrap).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|it| it as _).collect();
        let verified = EndEntityCert::try_from(&self.der).and_then(|it| {
            it.verify_for_usage(&algorithms, anchors, intermediates, now, usage, None, None)
                .map(drop)
        });
        // The kind picks the alert that the peer gets.
        Ok(verified.map_err(|error| match error {
            webpki::Error::CertExpired { .. } => CertificateError::Expired,
            webpki::Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
            webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
            webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
            error => CertificateError::Other(OtherError(std::sync::Arc::new(error))),
        })?)
    }
}

struct OverOriginal<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    certificate: &'a Restated,
}

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let Restated { signed, restated, .. } = self.certificate;
        let message = if message == restated { signed } else { message };
        self.algorithm.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

impl std::fmt::Debug for OverOriginal<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.algorithm.fmt(f)
    }
}

fn allows_signing(constraints: &Element) -> Option<bool> {
    let value = der::split(constraints.content)?.pop()?;
    Some(der::inside(value.content, SEQUENCE)?.first()?.whole == IS_AUTHORITY)
}

fn alternative_name(host: &str) -> Vec<u8> {
    let names = der::wrap(SEQUENCE, &[&der::wrap(DNS_NAME_TAG, &[host.as_bytes()])]);
    der::wrap(SEQUENCE, &[&ALTERNATIVE_NAMES, &der::wrap(OCTETS_TAG, &[&names])])
}

fn common_names(subject: &Element) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for part in der::split(subject.content)? {
        for attribute in der::split(part.content)? {
            if let [kind, value] = &der::split(attribute.content)?[..]
                && kind.whole == COMMON_NAME
            {
                names.extend(str::from_utf8(value.content).map(String::from));
            }
        }
    }
    Some(names)
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::pem::PemObject;

    use super::*;

    #[test]
    fn no_damage_makes_it_panic_or_loop() {
        for last in [0xf4, 0xf6] {
            let wrapping = [0x30, 10, 0x30, 0x88, 255, 255, 255, 255, 255, 255, 255, last];
            assert!(Restated::parse(&wrapping, None).is_none());
        }
        let pem = include_bytes!("../../../tests/fixtures/openssl/p521.pem");
        let whole = CertificateDer::from_pem_slice(pem).unwrap();
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (mut bytes, at) = (whole.to_vec(), rng.usize(..whole.len() - 9));
            bytes[at] = rng.u8(0x80..=0x88);
            bytes[at + 1..][..rng.usize(..9)].fill(rng.u8(0xf0..));
            refused += u32::from(Restated::parse(&bytes, Some("localhost")).is_none());
        }
        assert!((1000..19_000).contains(&refused), "{refused}");
    }
}

//! Whom a client's certificate names.

use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;

use crate::client::wire::Restated;

/// Its DNS names and its subject's common names, in lower case.
pub fn of(certificate: &CertificateDer) -> Vec<String> {
    let Ok(restated) = Restated::new(certificate, None) else { return Vec::new() };
    let Ok(parsed) = EndEntityCert::try_from(&restated.der) else { return Vec::new() };
    let names = parsed.valid_dns_names().chain(restated.common_names.iter().map(String::as_str));
    names.map(str::to_ascii_lowercase).collect()
}

//! Whom a client's certificate names.

use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];

/// Its DNS names and its subject's common names, in lower case.
pub fn of(certificate: &CertificateDer) -> Vec<String> {
    let Ok(certificate) = EndEntityCert::try_from(certificate) else { return Vec::new() };
    let mut names: Vec<String> = certificate.valid_dns_names().map(String::from).collect();
    // webpki gives the subject without the sequence around it.
    let subject = yasna::construct_der(|it| {
        it.write_sequence(|it| it.next().write_der(certificate.subject()))
    });
    let mut common_names = Vec::new();
    let parsed = yasna::parse_ber(&subject, |subject| {
        subject.read_sequence_of(|part| {
            part.read_set_of(|attribute| {
                attribute.read_sequence(|fields| {
                    let (kind, value) =
                        (fields.next().read_oid()?, fields.next().read_tagged_der()?);
                    let name = value.as_str().filter(|_| *kind.components() == COMMON_NAME);
                    common_names.extend(name.map(String::from));
                    Ok(())
                })
            })
        })
    });
    names.extend(common_names.into_iter().filter(|_| parsed.is_ok()));
    names.iter_mut().for_each(|name| name.make_ascii_lowercase());
    names
}

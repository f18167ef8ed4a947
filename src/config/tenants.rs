//! The file of `--tenants`. No error quotes a value, since it may be a password.

use std::ops::Range;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::credentials::{Credentials, Passwords};
use super::listeners::{ClientCertificate, Listener, Tls};
use super::text_file::{TextFile, check_rereadable};
use super::values;

pub const TENANTS_MAX: usize = 256;
const NAME_BYTES_MAX: usize = 64;
const QUOTA_BYTES_PER_THREAD_MIN: usize = 256 << 10;

#[derive(Debug, Clone)]
pub struct Roster {
    pub tenants: Vec<TenantSettings>,
    /// A tenant's user name is its own.
    pub credentials: Credentials,
}

#[derive(Debug, Clone, Default)]
pub struct TenantSettings {
    pub name: String,
    pub quota_bytes: usize,
    pub is_admin: bool,
    has_password: bool,
    /// In lower case.
    pub certificate_names: Vec<String>,
}

/// A fault, and where in the text it is.
type Fault = (Range<usize>, String);

impl Roster {
    /// `admins` are the users of `-Y` and `-S`.
    pub fn read(
        path: &Path,
        memory_bytes: usize,
        threads: usize,
        admins: &Passwords,
    ) -> Result<Self, String> {
        let file = TextFile::read(path)?;
        let line = |at: usize| file.bytes()[..at].iter().filter(|&&byte| byte == b'\n').count() + 1;
        let text = str::from_utf8(file.bytes())
            .map_err(|error| (error.valid_up_to()..0, "it is not UTF-8".to_owned()));
        let roster = text.and_then(|text| Self::parse(text, memory_bytes, threads, admins));
        roster.map_err(|(span, cause)| format!("{path:?}, line {}: {cause}", line(span.start)))
    }

    /// For a running server.
    pub fn read_again(
        path: &Path,
        memory_bytes: usize,
        threads: usize,
        admins: &Passwords,
    ) -> Result<Self, String> {
        check_rereadable(path).and_then(|()| Self::read(path, memory_bytes, threads, admins))
    }

    fn parse(
        text: &str,
        memory_bytes: usize,
        threads: usize,
        admins: &Passwords,
    ) -> Result<Self, Fault> {
        let document = DeTable::parse(text)
            .map_err(|error| (error.span().unwrap_or_default(), error.message().to_owned()))?;
        let (mut tenants, mut logins) = (Vec::<TenantSettings>::new(), Vec::new());
        let mut sections = Vec::new();
        for (key, value) in document.get_ref() {
            match value.get_ref() {
                DeValue::Table(table) if key.get_ref() == "tenants" => sections.extend(table),
                _ => return Err((key.span(), "expected a section [tenants.NAME]".into())),
            }
        }
        sections.sort_by_key(|(name, _)| name.span().start);
        let mut first_over = None;
        for (name, section) in sections {
            let fault = |cause: String| (name.span(), cause);
            let (tenant, passwords) = TenantSettings::parse(name.get_ref(), section)?;
            let taken = |other: &&TenantSettings| {
                other.certificate_names.iter().any(|it| tenant.certificate_names.contains(it))
            };
            if let Some(other) = tenants.iter().find(taken) {
                return Err(fault(format!(
                    "tenant {} has one of these certificates too",
                    other.name
                )));
            } else if admins.has_user(&tenant.name) {
                return Err(fault(
                    "-Y or -S has a user of this name, who would be an admin".into(),
                ));
            } else if tenant.quota_bytes < QUOTA_BYTES_PER_THREAD_MIN * threads {
                return Err(fault(format!(
                    "memory must be at least 256k for each of the {threads} threads"
                )));
            }
            logins.extend(passwords.into_iter().map(|password| (tenant.name.clone(), password)));
            tenants.push(tenant);
            if total_bytes(&tenants) > memory_bytes {
                first_over.get_or_insert(name.span());
            }
            if tenants.len() > TENANTS_MAX || logins.len() > 2 * TENANTS_MAX {
                return Err(fault(format!(
                    "more than {TENANTS_MAX} tenants, or twice as many passwords"
                )));
            }
        }
        if let Some(span) = first_over {
            let (sum, limit) = (total_bytes(&tenants).div_ceil(1 << 20), memory_bytes >> 20);
            let cause = format!("the tenants' memory adds up to {sum} MiB, more than -m {limit}");
            return Err((span, cause));
        } else if tenants.is_empty() {
            return Err((0..0, "there is no section [tenants.NAME]".into()));
        }
        Ok(Self { tenants, credentials: Credentials::of_pairs(&logins) })
    }

    pub fn quota_bytes(&self) -> usize {
        total_bytes(&self.tenants)
    }

    /// One line for each tenant that could never log in.
    pub fn warnings(&self, listeners: &[Listener], tls: Option<&Tls>) -> Vec<String> {
        let asks = |it: &Listener| it.tls.is_some_and(|asked| asked != ClientCertificate::None);
        let verifies =
            listeners.iter().any(asks) && tls.is_some_and(|it| it.client_authorities.is_some());
        let locked_out = self.tenants.iter().filter(|tenant| !tenant.has_password && !verifies);
        let line = |TenantSettings { name, .. }: &_| {
            format!(
                "tenant {name} cannot log in: it has no password, and no listener verifies \
                 certificates (-Z with -o ssl_ca_cert and ssl_verify_mode)"
            )
        };
        locked_out.map(line).collect()
    }
}

fn total_bytes(tenants: &[TenantSettings]) -> usize {
    tenants.iter().fold(0, |sum, tenant| sum.saturating_add(tenant.quota_bytes))
}

impl TenantSettings {
    /// Also returns the passwords.
    fn parse(name: &str, section: &Spanned<DeValue>) -> Result<(Self, Vec<String>), Fault> {
        let fault = |cause: &str| Err((section.span(), cause.to_owned()));
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=NAME_BYTES_MAX).contains(&name.len()) || !name.bytes().all(is_allowed) {
            return fault("a tenant's name is 1 to 64 letters, digits, `-`, `_` and `.`");
        }
        let DeValue::Table(table) = section.get_ref() else {
            return fault("expected a section [tenants.NAME]");
        };
        let (mut tenant, mut passwords) =
            (Self { name: name.into(), ..Self::default() }, Vec::new());
        for (key, value) in table {
            let expected = |what: &str| (key.span(), format!("{} must be {what}", key.get_ref()));
            let texts = || {
                strings(value.get_ref())
                    .ok_or_else(|| expected("a string of 1 to 255 bytes, or a list of them"))
            };
            match (key.get_ref().as_ref(), value.get_ref()) {
                ("memory", size) => {
                    tenant.quota_bytes = bytes(size)
                        .ok_or_else(|| expected("a number of MiB, or a size such as \"2g\""))?;
                }
                ("admin", flag) => {
                    tenant.is_admin = flag.as_bool().ok_or_else(|| expected("true or false"))?
                }
                ("password", _) => passwords = texts()?,
                ("certificate", _) => {
                    tenant.certificate_names =
                        texts()?.iter().map(|it| it.to_ascii_lowercase()).collect()
                }
                _ => {
                    return Err((
                        key.span(),
                        "expected memory, password, certificate or admin".into(),
                    ));
                }
            }
        }
        if tenant.quota_bytes == 0 {
            return fault("a tenant needs memory");
        } else if passwords.is_empty() && tenant.certificate_names.is_empty() {
            return fault("a tenant needs a password or a certificate");
        }
        tenant.has_password = !passwords.is_empty();
        Ok((tenant, passwords))
    }
}

fn bytes(size: &DeValue) -> Option<usize> {
    match size {
        DeValue::Integer(number) if number.radix() == 10 => values::mebibytes(number.as_str()).ok(),
        DeValue::Float(number) => values::mebibytes(number.as_str()).ok(),
        size => values::mebibytes(size.as_str()?).ok(),
    }
}

fn strings(value: &DeValue) -> Option<Vec<String>> {
    let string =
        |it: &DeValue| it.as_str().filter(|it| (1..=255).contains(&it.len())).map(String::from);
    match value {
        DeValue::Array(list) => list.iter().map(|it| string(it.get_ref())).collect(),
        one => Some(vec![string(one)?]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::credentials::{PasswordFile, Realms};

    fn read(bytes: impl AsRef<[u8]>) -> Result<Roster, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let admins = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&admins, "root:x").unwrap();
        Roster::read(
            file.path(),
            64 << 20,
            4,
            &Passwords { text: None, sasl: PasswordFile::read(admins.path(), Realms::Kept).ok() },
        )
    }

    #[test]
    fn a_file_is_read_as_editors_save_it() {
        let text = "\u{feff}[tenants.web]\r\nmemory = 8\r\npassword = [\"pä\", \"next\"]\r\n\r\n\
                    [tenants.ops]\r\nmemory = \"1M\"\r\ncertificate = \"Ops.Example\"\r\nadmin = true";
        for bytes in
            [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()]
        {
            let Roster { tenants, credentials } = read(bytes).unwrap();
            let quotas: Vec<_> =
                tenants.iter().map(|it| (&*it.name, it.quota_bytes, it.is_admin)).collect();
            assert_eq!(quotas, [("web", 8 << 20, false), ("ops", 1 << 20, true)]);
            assert_eq!(tenants[1].certificate_names, ["ops.example"]);
            assert!(
                credentials.accept(b"web", "pä".as_bytes()) && credentials.accept(b"web", b"next")
            );
            assert!(!credentials.accept(b"ops", b"next"));
        }
    }

    #[test]
    fn a_fault_names_its_line_and_no_secret() {
        let web = "[tenants.web]\nmemory = 32\npassword = \"secret\"\ncertificate = \"c\"\n";
        for (more, fault) in [
            ("[tenants.b]\npassword = secret", "line 6: "),
            ("[tenants.b]\npassword = 7357", "line 6: password must be a string"),
            ("[tenants.b]\npassword = \"\"", "line 6: password must be a string"),
            ("\nsecret = 1", "line 6: expected memory, password"),
            ("[tenants.root]\npassword = \"x\"\nmemory = 1", "line 5: -Y or -S has a user"),
            ("[tenant.b]", "line 5: expected a section"),
            ("[tenants.web]", "line 5: duplicate key"),
            ("[tenants.\"a b\"]", "line 5: a tenant's name"),
            ("[tenants.b]\nmemory = \"lots\"", "line 6: memory must be a number"),
            ("[tenants.b]\nmemory = 1", "line 5: a tenant needs a password"),
            ("[tenants.b]\npassword = \"x\"", "line 5: a tenant needs memory"),
            (
                "[tenants.b]\npassword = \"x\"\nmemory = 33",
                "line 5: the tenants' memory adds up to 65 MiB",
            ),
            ("[tenants.b]\npassword = \"x\"\nmemory = \"512k\"", "line 5: memory must be at least"),
            ("[tenants.b]\ncertificate = \"C\"\nmemory = 1", "line 5: tenant web has one"),
        ] {
            let error = read(format!("{web}{more}")).unwrap_err();
            assert!(
                error.contains(fault) && !error.contains("secret") && !error.contains("7357"),
                "{error}"
            );
        }
        assert!(read("# none\n").unwrap_err().contains("no section"));
    }
}

//! User names and passwords.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use subtle::{Choice, ConstantTimeEq};

use super::text_file::{TextFile, check_rereadable};

/// Every attempt is compared with every user, on a core that has others to serve.
const USERS_MAX: usize = 256;
const FIELD_BYTES_MAX: usize = 255;

/// Those of `-Y` and `-S`. If either is set, every connection must authenticate.
#[derive(Debug, Clone, Default)]
pub struct Passwords {
    pub text: Option<PasswordFile>,
    pub sasl: Option<PasswordFile>,
}

#[derive(Debug, Clone)]
pub struct PasswordFile {
    path: PathBuf,
    realms: Realms,
    pub credentials: Credentials,
    /// About a password that seems to end in a comment.
    warning: Option<String>,
}

#[derive(Clone, Default)]
pub struct Credentials(Arc<[Entry]>);

struct Entry {
    user: Field,
    /// What the user may also be called.
    alias: Field,
    password: Field,
}

/// A length byte and the text, padded so that a comparison's time tells neither.
struct Field([u64; (1 + FIELD_BYTES_MAX) / 8]);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Realms {
    /// `user@host` is a name like any other.
    Kept,
    /// `user@host` matches `user` too. Cyrus SASL appends the host, so its files carry one.
    Optional,
}

impl Passwords {
    pub fn are_needed(&self) -> bool {
        self.files().next().is_some()
    }

    fn files(&self) -> impl Iterator<Item = &PasswordFile> {
        self.text.iter().chain(&self.sasl)
    }

    /// From the same files.
    pub fn read_again(&self) -> Result<Self, String> {
        let read = |file: &PasswordFile| {
            check_rereadable(&file.path).and_then(|()| PasswordFile::read(&file.path, file.realms))
        };
        let [text, sasl] = [&self.text, &self.sasl].map(|it| it.as_ref().map(read).transpose());
        Ok(Self { text: text?, sasl: sasl? })
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<_> = self.files().filter_map(|it| it.warning.clone()).collect();
        warnings.dedup();
        warnings
    }

    pub fn has_user(&self, name: &str) -> bool {
        self.files().any(|file| file.credentials.has_user(name))
    }

    pub(super) fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.text.iter_mut().chain(&mut self.sasl).map(|file| &mut file.path)
    }
}

impl PasswordFile {
    pub(super) fn read(path: &Path, realms: Realms) -> Result<Self, String> {
        let file = TextFile::read(path)?;
        let credentials = Credentials::parse(&file, realms)?;
        if credentials.0.is_empty() {
            return Err(format!("{path:?} has no user:password line"));
        }
        // As in memcached it belongs to the password, which may really hold those characters.
        let warning = file.each_line(|line| {
            match line.windows(2).any(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#') {
                true => Err("the # and all after it are part of the password; \
                             a comment needs a line of its own"),
                false => Ok(()),
            }
        });
        Ok(Self { path: path.into(), realms, credentials, warning: warning.err() })
    }

    /// It lets nobody in.
    pub(super) fn unread(path: &Path) -> Self {
        let (credentials, warning) = Default::default();
        Self { path: path.into(), realms: Realms::Kept, credentials, warning }
    }
}

impl Credentials {
    /// For both ways to log in.
    pub fn read(path: &Path) -> Result<Self, String> {
        PasswordFile::read(path, Realms::Optional).map(|file| file.credentials)
    }

    /// No error quotes the file: any part of a malformed line may be a password.
    fn parse(file: &TextFile, realms: Realms) -> Result<Self, String> {
        let mut entries = Vec::new();
        file.each_line(|line| {
            let colon = memchr::memchr(b':', line).ok_or("expected user:password")?;
            let (user, password) = (line[..colon].trim_ascii(), line[colon + 1..].trim_ascii());
            let alias = match memchr::memrchr(b'@', user) {
                Some(at @ 1..) if realms == Realms::Optional => &user[..at],
                _ => user,
            };
            let field = |text, name| {
                Field::new(text)
                    .ok_or_else(|| format!("the {name} must have 1 to {FIELD_BYTES_MAX} bytes"))
            };
            if entries.len() == USERS_MAX {
                return Err(format!("more than {USERS_MAX} users"));
            }
            entries.push(Entry {
                user: field(user, "user name")?,
                alias: field(alias, "user name")?,
                password: field(password, "password")?,
            });
            Ok(())
        })?;
        Ok(Self(entries.into()))
    }

    /// A pair with an empty or overlong part is left out.
    pub(super) fn of_pairs(pairs: &[(String, String)]) -> Self {
        let entry = |(user, password): &(String, String)| {
            let [user, alias, password] =
                [user, user, password].map(|it| Field::new(it.as_bytes()));
            Some(Entry { user: user?, alias: alias?, password: password? })
        };
        Self(pairs.iter().filter_map(entry).collect())
    }

    fn has_user(&self, name: &str) -> bool {
        let is_named = |name: Field| {
            self.0.iter().any(|it| (it.user.equals(&name) | it.alias.equals(&name)).into())
        };
        Field::new(name.as_bytes()).is_some_and(is_named)
    }

    /// Takes the same time whichever user or byte differs.
    pub fn accept(&self, user: &[u8], password: &[u8]) -> bool {
        let (Some(user), Some(password)) = (Field::new(user), Field::new(password)) else {
            return false;
        };
        let matches = |entry: &Entry| {
            (entry.user.equals(&user) | entry.alias.equals(&user))
                & entry.password.equals(&password)
        };
        self.0.iter().fold(Choice::from(0), |found, entry| found | matches(entry)).into()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Credentials").field("users", &self.0.len()).finish_non_exhaustive()
    }
}

impl Field {
    fn new(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 1 + FIELD_BYTES_MAX];
        bytes[0] = u8::try_from(text.len()).ok().filter(|&len| len > 0)?;
        bytes[1..=text.len()].copy_from_slice(text);
        let (words, _) = bytes.as_chunks();
        Some(Self(std::array::from_fn(|index| u64::from_ne_bytes(words[index]))))
    }

    fn equals(&self, other: &Self) -> Choice {
        self.0.ct_eq(&other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: impl AsRef<[u8]>, realms: Realms) -> Result<Credentials, String> {
        Credentials::parse(&TextFile::decode("auth".as_ref(), bytes.as_ref())?, realms)
    }

    #[test]
    fn only_a_whole_pair_is_accepted() {
        let credentials = parse("web:secret\njobs:a:b #c\nweb:next", Realms::Kept).unwrap();
        for (user, password) in [("web", "secret"), ("web", "next"), ("jobs", "a:b #c")] {
            assert!(credentials.accept(user.as_bytes(), password.as_bytes()), "{user} {password}");
        }
        let long = "secret".repeat(50);
        for password in ["", "secre", "secrets", "secret\0", "Secret", "a:b #c", &long] {
            assert!(!credentials.accept(b"web", password.as_bytes()), "{password:?}");
        }
        assert!(!credentials.accept(b"", b"secret") && !credentials.accept(b"we", b"secret"));
    }

    #[test]
    fn a_realm_is_optional_only_in_a_sasl_file() {
        let [sasl, text] = [Realms::Optional, Realms::Kept].map(|r| parse("web@a:pw", r).unwrap());
        assert!(sasl.accept(b"web", b"pw") && sasl.accept(b"web@a", b"pw"));
        assert!(!sasl.accept(b"web@b", b"pw"));
        assert!(!text.accept(b"web", b"pw") && text.accept(b"web@a", b"pw"));
    }

    #[test]
    fn files_are_read_as_editors_save_them() {
        let text = "\u{feff}web:pä\r\n\r\n# old:gone\r\n\tjobs: pw \r\n";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let old_mac = text.replace('\n', "").into();
        let saved: [Vec<u8>; _] =
            [text.into(), old_mac, utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
        for bytes in saved {
            let credentials = parse(bytes, Realms::Kept).unwrap();
            assert!(credentials.accept(b"web", "pä".as_bytes()));
            assert!(credentials.accept(b"jobs", b"pw"));
            assert!(!credentials.accept(b"# old", b"gone"));
        }
        assert!(parse(b"web:p\xe4", Realms::Kept).unwrap().accept(b"web", b"p\xe4"));
    }

    #[test]
    fn neither_errors_nor_debug_show_a_secret() {
        for (text, fault) in [
            ("web:secret\nsecret".into(), "line 2: expected user:password"),
            (":secret".into(), "line 1: the user name must"),
            ("secret:".into(), "line 1: the password must"),
            (format!("web:{}", "secret".repeat(43)), "line 1: the password must"),
            ("web:secret\n".repeat(257), "line 257: more than 256 users"),
        ] {
            let error = parse(text, Realms::Kept).unwrap_err();
            assert!(error.contains(fault) && !error.contains("secret"), "{error}");
        }
        let credentials = parse("web:secret", Realms::Kept).unwrap();
        assert_eq!(format!("{credentials:?}"), "Credentials { users: 1, .. }");
    }
}

//! `-e`, and the master keys of `--memory-file-key`.

use std::fmt;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::text_file::{self, TextFile};

const KEY_BYTES: usize = 32;

#[derive(Debug, Clone)]
pub struct Restart {
    pub path: PathBuf,
    pub keys: MasterKeys,
    /// False only under `--check`, if their file comes at the start.
    pub has_all_keys: bool,
}

#[derive(Clone, PartialEq)]
pub struct MasterKey(pub [u8; KEY_BYTES]);

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("MasterKey(..)")
    }
}

/// The first saves, and any opens. `None` stands for no encryption. Never empty.
#[derive(Debug, Clone, PartialEq)]
pub struct MasterKeys(Vec<Option<MasterKey>>);

impl Default for MasterKeys {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl MasterKeys {
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::decode(path, &text_file::read_bytes(path)?)
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self, String> {
        // Random bytes are all text once in 10^13 tries; a text of this length is no whole key.
        let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        if let Some(key) = bytes.try_into().ok().filter(|_| !bytes.iter().all(is_text)) {
            return Ok(Self(vec![Some(MasterKey(key))]));
        }
        let expected = "expected a key of 32 bytes, as `openssl rand -hex 32` prints";
        let file = TextFile::decode(path, bytes).map_err(|_| format!("{path:?}: {expected}"))?;
        let mut keys = Vec::new();
        file.each_line(|line| {
            keys.push(if line == b"none" { None } else { Some(key_in(line).ok_or(expected)?) });
            Ok::<_, &str>(())
        })?;
        if keys.is_empty() { Err(format!("{path:?}: {expected}")) } else { Ok(Self(keys)) }
    }

    pub fn for_saving(&self) -> Option<&MasterKey> {
        self.0[0].as_ref()
    }

    pub fn all(&self) -> impl Iterator<Item = &MasterKey> {
        self.0.iter().flatten()
    }

    pub fn allows_unencrypted(&self) -> bool {
        self.0.contains(&None)
    }
}

/// In hex or base64.
fn key_in(line: &[u8]) -> Option<MasterKey> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let bytes = if line.len() == 2 * KEY_BYTES {
        line.chunks(2).map(|pair| Some(digit(pair[0])? << 4 | digit(pair[1])?)).collect()
    } else {
        STANDARD.decode(line).ok()
    };
    bytes?.try_into().ok().map(MasterKey)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: impl AsRef<[u8]>) -> Result<MasterKeys, String> {
        MasterKeys::decode(Path::new("keys"), bytes.as_ref())
    }

    #[test]
    fn a_key_is_raw_hex_or_base64() {
        let key = [0xab; KEY_BYTES];
        let expected = Ok(MasterKeys(vec![Some(MasterKey(key))]));
        assert_eq!(decode(key), expected);
        assert_eq!(decode(format!("# new\n{}\r\n", "aB".repeat(32))), expected);
        assert_eq!(decode(STANDARD.encode(key)), expected);
        assert!(!format!("{expected:?}").contains("171"));
    }

    #[test]
    fn anything_else_is_refused_and_not_shown() {
        for text in [String::new(), "hunter2".into(), "ab".repeat(16), "xy".repeat(32)] {
            let error = decode(&text).unwrap_err();
            assert!(error.contains("32 bytes") && !error.contains("hunter2"), "{error}");
        }
    }
}

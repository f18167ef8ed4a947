//! Which keys travel between regions, and how.

const RULES_MAX: usize = 16;
const PREFIX_BYTES_MAX: usize = 250;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Deletes,
    Copies,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub prefix: String,
    pub mode: Mode,
}

impl Rule {
    /// `PREFIX=MODE`
    pub fn parse(text: &str) -> Result<Self, String> {
        let (prefix, mode) = match text.rsplit_once('=') {
            Some((prefix, "deletes")) => (prefix, Mode::Deletes),
            Some((prefix, "copies")) => (prefix, Mode::Copies),
            _ => return Err("expected PREFIX=deletes or PREFIX=copies".into()),
        };
        if prefix.len() > PREFIX_BYTES_MAX {
            return Err(format!("a prefix has at most {PREFIX_BYTES_MAX} bytes"));
        }
        Ok(Self { prefix: prefix.into(), mode })
    }
}

/// Sorted. No key is under two of them.
#[derive(Debug, Clone, Default)]
pub struct Rules(Vec<Rule>);

impl Rules {
    pub fn new(mut rules: Vec<Rule>) -> Result<Self, String> {
        rules.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        rules.dedup();
        if let Some([a, b]) =
            rules.windows(2).find(|pair| pair[1].prefix.starts_with(&pair[0].prefix))
        {
            return Err(format!("--replicate {:?} and {:?} overlap", a.prefix, b.prefix));
        } else if rules.len() > RULES_MAX {
            return Err(format!("--replicate is given more than {RULES_MAX} times"));
        }
        Ok(Self(rules))
    }

    pub fn all(&self) -> &[Rule] {
        &self.0
    }

    /// With its place among the rules.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<(usize, Mode)> {
        // Most prefixes are a few bytes, which a call to compare would cost more than.
        let is_under = |rule: &Rule| {
            key.len() >= rule.prefix.len() && rule.prefix.bytes().zip(key).all(|(a, &b)| a == b)
        };
        self.0.iter().position(is_under).map(|place| (place, self.0[place].mode))
    }

    #[inline]
    pub fn mode_of(&self, key: &[u8]) -> Option<Mode> {
        self.find(key).map(|(_, mode)| mode)
    }
}

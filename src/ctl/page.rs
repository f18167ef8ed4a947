//! One reply to `stats`.

use serde::ser::{Serialize, Serializer};
use serde_json::{Number, Value};

/// Names and values in the server's order, unescaped.
#[derive(Debug, Clone, Default)]
pub struct Page(pub Vec<(String, String)>);

impl Page {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(its, _)| its == name).map(|(_, value)| value.as_str())
    }

    pub fn count(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }

    pub fn ratio(&self, name: &str) -> Option<f64> {
        self.text(name)?.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio))
    }

    /// The part of `limit_maxbytes` in use. corecache's limit covers its index too.
    pub fn used_bytes(&self) -> u64 {
        let index = self.text("corecache_version").and(self.count("hash_bytes"));
        self.count("bytes").unwrap_or(0).saturating_add(index.unwrap_or(0))
    }
}

impl Serialize for Page {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| {
            // A key or a version may look like a number by chance.
            let is_text = name.ends_with(":key") || name.ends_with("version");
            let number = value.parse::<Number>().ok().filter(|_| !is_text);
            (name, number.map_or_else(|| Value::from(value.as_str()), Value::Number))
        }))
    }
}

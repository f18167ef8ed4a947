//! The regions' part of the memory file, as JSON.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::follower::Place;
use crate::config::{Mode, Regions};

const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    version: u32,
    /// The items are in step only with these.
    region: String,
    rules: Vec<(String, bool)>,
    pub clock: u64,
    pub settled: u64,
    /// By region.
    pub places: BTreeMap<String, Place>,
    /// Each with its tenant, and its records in base64.
    repeats: Vec<(String, String)>,
}

impl Saved {
    pub fn new(settings: &Regions) -> Self {
        let rules = settings
            .rules
            .all()
            .iter()
            .map(|it| (it.prefix.clone(), it.mode == Mode::Copies))
            .collect();
        let (clock, settled, places, repeats) = Default::default();
        Self {
            version: VERSION,
            region: settings.own().region.clone(),
            rules,
            clock,
            settled,
            places,
            repeats,
        }
    }

    /// `None` unless it is for this region, and has followed all of these rules.
    pub fn decode(bytes: &[u8], settings: &Regions) -> Option<Self> {
        let (saved, now): (Self, _) = (serde_json::from_slice(bytes).ok()?, Self::new(settings));
        let fits = (saved.version, &saved.region) == (now.version, &now.region)
            && now.rules.iter().all(|rule| saved.rules.contains(rule));
        fits.then_some(saved)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    pub fn add_repeat(&mut self, tenant: &str, records: &[u8]) {
        self.repeats.push((tenant.into(), BASE64_STANDARD.encode(records)));
    }

    pub fn repeats(&self) -> impl Iterator<Item = (&str, Vec<u8>)> {
        self.repeats
            .iter()
            .filter_map(|(tenant, it)| Some((&**tenant, BASE64_STANDARD.decode(it).ok()?)))
    }
}

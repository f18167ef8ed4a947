//! A `stats` page, taken apart.

use std::collections::HashMap;

use crate::protocol::StatsPage;

pub type StuckCores = Vec<usize>;

/// Gets a page from the cores.
pub type Reader<'a> = &'a dyn Fn(StatsPage) -> Result<Sheet, StuckCores>;

#[derive(Default)]
pub struct Sheet {
    /// The lines whose names have no colon.
    pub overall: Fields,
    /// The others, by what precedes the last colon, in the page's order.
    groups: Vec<(String, Fields)>,
}

#[derive(Default)]
pub struct Fields(HashMap<String, String>);

impl Sheet {
    pub fn parse(lines: &[u8]) -> Self {
        let mut sheet = Self::default();
        let text = String::from_utf8_lossy(lines);
        let stats = text.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        for (name, value) in stats {
            let (fields, name) = match name.rsplit_once(':') {
                Some((group, name)) => (sheet.group_mut(group), name),
                None => (&mut sheet.overall, name),
            };
            fields.0.insert(name.into(), value.into());
        }
        sheet
    }

    pub fn groups(&self) -> impl Iterator<Item = (&str, &Fields)> {
        self.groups.iter().map(|(name, fields)| (name.as_str(), fields))
    }

    fn group_mut(&mut self, name: &str) -> &mut Fields {
        let index = self.groups.iter().rposition(|(known, _)| known == name).unwrap_or_else(|| {
            self.groups.push((name.into(), Fields::default()));
            self.groups.len() - 1
        });
        &mut self.groups[index].1
    }
}

impl Fields {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.text(name)?.parse().ok()
    }

    pub fn sum(&self, names: &[&str]) -> f64 {
        names.iter().filter_map(|name| self.number(name)).fold(0.0, |sum, value| sum + value)
    }

    /// The fields such as `le_10us`, as rising bounds in microseconds with their cumulative counts.
    pub fn latency_buckets(&self) -> Vec<(u32, f64)> {
        let bucket = |name: &String| {
            let bound_us = name.strip_prefix("le_")?.strip_suffix("us")?.parse().ok()?;
            Some((bound_us, self.number(name)?))
        };
        let mut buckets: Vec<_> = self.0.keys().filter_map(bucket).collect();
        buckets.sort_by_key(|&(bound_us, _)| bound_us);
        buckets
    }
}

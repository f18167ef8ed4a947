//! Prometheus's text format.

use std::fmt::Write;

use crate::admin::sheet::{Fields, Sheet};

#[derive(Clone, Copy, Default)]
pub struct Family {
    name: &'static str,
    kind: &'static str,
    help: &'static str,
}

pub const fn counter(name: &'static str, help: &'static str) -> Family {
    Family { name, kind: "counter", help }
}

pub const fn gauge(name: &'static str, help: &'static str) -> Family {
    Family { name, kind: "gauge", help }
}

pub const fn histogram(name: &'static str, help: &'static str) -> Family {
    Family { name, kind: "histogram", help }
}

/// Fields of a `stats` page, each with the family that it becomes.
pub type Table = &'static [(&'static str, Family)];

/// A sample with no value is left out, and so is a family with no samples.
#[derive(Default)]
pub struct Exposition {
    text: String,
    name: String,
    family: Family,
    is_declared: bool,
}

impl Exposition {
    pub fn begin(&mut self, family: Family) {
        (self.name, self.family, self.is_declared) = (family.name.into(), family, false);
    }

    pub fn begin_named(&mut self, name: String, is_counter: bool, help: &'static str) {
        self.begin(if is_counter { counter("", help) } else { gauge("", help) });
        self.name = name;
    }

    pub fn sample(&mut self, labels: &[(&str, &str)], value: Option<f64>) {
        self.suffixed_sample("", labels, value);
    }

    pub fn suffixed_sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: Option<f64>) {
        let (Family { kind, help, .. }, Some(value)) = (self.family, value) else { return };
        let name = &*self.name;
        // Writing to a `String` cannot fail.
        if !std::mem::replace(&mut self.is_declared, true) {
            let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        }
        self.text.extend([name, suffix]);
        for (index, (label, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            self.text.extend([if index == 0 { "{" } else { "," }, label, "=\"", &text, "\""]);
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    pub fn table(&mut self, table: Table, fields: &Fields) {
        for &(field, family) in table {
            self.begin(family);
            self.sample(&[], fields.number(field));
        }
    }

    /// One sample for each group of the page. The last part of its name is the value of `label`.
    pub fn table_by(&mut self, label: &str, table: Table, sheet: &Sheet) {
        for &(field, family) in table {
            self.begin(family);
            for (group, fields) in sheet.groups() {
                let id = group.rsplit_once(':').map_or(group, |(_, id)| id);
                self.sample(&[(label, id)], fields.number(field));
            }
        }
    }

    pub fn into_text(self) -> String {
        self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_end_itself_or_its_line() {
        let mut out = Exposition::default();
        out.begin(gauge("absent", "Never has a value."));
        out.sample(&[], None);
        out.begin(gauge("g", "Help."));
        out.sample(&[("a", "\\\"} 1\n"), ("b", "é")], Some(0.5));
        let sample = r#"g{a="\\\"} 1\n",b="é"} 0.5"#;
        assert_eq!(out.into_text(), format!("# HELP g Help.\n# TYPE g gauge\n{sample}\n"));
    }
}

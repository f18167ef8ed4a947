//! A table of a TOML file. No error quotes a value, since it may be a password.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::{Fault, about, line_at};

pub struct Section<'a> {
    text: &'a str,
    table: &'a DeTable<'a>,
    pub line: usize,
}

/// One value, or one element of a list.
pub struct Value<'a> {
    text: &'a str,
    pub name: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Section<'a> {
    pub fn top(text: &'a str, table: &'a DeTable<'a>) -> Self {
        Self { text, table, line: 1 }
    }

    pub fn allow(self, names: &[&str]) -> Result<Self, Fault> {
        match self.values().into_iter().find(|it| !names.contains(&it.name)) {
            Some(it) => {
                Err(it.fault(format_args!("no such setting here; expected {}", names.join(", "))))
            }
            None => Ok(self),
        }
    }

    /// In the file's order.
    pub fn values(&self) -> Vec<Value<'a>> {
        let value = |(name, value): (&'a Spanned<_>, _)| {
            let name: &std::borrow::Cow<str> = name.get_ref();
            Value { text: self.text, name, value }
        };
        let mut values: Vec<_> = self.table.iter().map(value).collect();
        values.sort_by_key(|it| it.value.span().start);
        values
    }

    pub fn value(&self, name: &str) -> Option<Value<'a>> {
        self.values().into_iter().find(|it| it.name == name)
    }

    pub fn get<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Fault> {
        self.value(name).map(|it| it.parse(parse)).transpose()
    }

    /// Leaves `setting` as it is if the file does not name it.
    pub fn set<T, E: Display>(
        &self,
        setting: &mut T,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<(), Fault> {
        self.get(name, parse)?.into_iter().for_each(|value| *setting = value);
        Ok(())
    }

    pub fn section(&self, name: &str, names: &[&str]) -> Result<Option<Self>, Fault> {
        self.value(name).map(|it| it.as_section()?.allow(names)).transpose()
    }

    pub fn lacks(&self, what: &str) -> Fault {
        (self.line, format!("this section needs {what}"))
    }
}

impl<'a> Value<'a> {
    pub fn line(&self) -> usize {
        line_at(self.text.as_bytes(), self.value.span().start)
    }

    pub fn fault(&self, cause: impl Display) -> Fault {
        about(self.line(), self.name)(cause)
    }

    /// A number counts as the text that spells it.
    pub fn parse<T, E: Display>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, Fault> {
        let text = match self.value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(it) if it.radix() == 10 => it.as_str().into(),
            DeValue::Float(it) => it.as_str().into(),
            _ => return Err(self.fault("expected a string or a decimal number")),
        };
        parse(&text).map_err(|cause| self.fault(cause))
    }

    pub fn as_bool(&self) -> Result<bool, Fault> {
        self.value.get_ref().as_bool().ok_or_else(|| self.fault("expected true or false"))
    }

    /// A lone value is a list of one.
    pub fn elements(&self) -> Vec<Self> {
        match self.value.get_ref() {
            DeValue::Array(list) => list.iter().map(|value| Self { value, ..*self }).collect(),
            _ => vec![Self { ..*self }],
        }
    }

    pub fn as_section(&self) -> Result<Section<'a>, Fault> {
        match self.value.get_ref() {
            DeValue::Table(table) => Ok(Section { text: self.text, table, line: self.line() }),
            _ => Err(self.fault("expected a section")),
        }
    }
}

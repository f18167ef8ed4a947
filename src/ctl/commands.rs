//! The commands that ask each server one thing.
//!
//! None guesses which server holds a key, since that depends on the application's client.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::error::Error;
use super::exit::{FAILED, NOT_FOUND, complain};
use super::input::read_up_to;
use super::output::{Format, escaped, print, print_json};
use super::page::Page;
use super::pool::Pool;
use super::reading::unix_now;
use super::session::{Item, Key, Session};
use crate::client::Raw;
use crate::client::wire::{Expiry, VALUE_BYTES_MAX, is_word};

#[derive(clap::Args)]
pub struct KeyArgs {
    key: OsString,
    /// KEY is base64, for keys that a shell cannot pass
    #[arg(long)]
    base64: bool,
}

#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// [default: standard input]
    value: Option<OsString>,
    /// Such as 90, 10m or 60days [default: never expire]
    #[arg(long, value_name = "TIME", value_parser = parse_ttl_secs)]
    ttl: Option<u64>,
    /// The client flags, which tell an application how the value is encoded
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    flags: u32,
    /// A tag for flush-tag (corecache only). Repeat it, or use commas
    #[arg(long = "tag", value_name = "TAG", value_delimiter = ',')]
    tags: Vec<String>,
}

impl KeyArgs {
    fn parse(&self) -> Result<Key, Error> {
        if !self.base64 {
            return Key::new(self.key.as_bytes());
        }
        let decoded = BASE64_STANDARD.decode(self.key.as_bytes());
        Key::new(&decoded.map_err(Error::cannot("read the key as base64"))?)
    }
}

fn parse_ttl_secs(text: &str) -> Result<u64, &'static str> {
    let ttl = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let ttl = ttl.ok().filter(|ttl| ttl.subsec_nanos() == 0);
    ttl.map(|ttl| ttl.as_secs()).ok_or("expected whole seconds, such as 90, 10m or 60days")
}

pub fn get(pool: &Pool, key: &KeyArgs, format: Format) -> Result<u8, Error> {
    let keys = [key.parse()?];
    let answers = pool.ask(|server| {
        let mut found = None;
        server.peek(&keys, |item| {
            found = item;
            Ok(())
        })?;
        Ok(found)
    });
    let code = exit_code(&answers, Option::is_some);
    match (&answers[..], format) {
        ([Ok(Some(item))], Format::Text) if !io::stdout().is_terminal() => {
            _ = print(&item.value.bytes)?
        }
        ([Ok(None)], Format::Text) => complain(&Error::Local("not found".into())),
        _ => {
            let text =
                |item: &Option<Item>| item.iter().map(|it| escaped(&it.value.bytes)).collect();
            show(pool, &answers, format, text, item_as_json)?;
        }
    }
    Ok(code)
}

fn item_as_json(item: &Option<Item>) -> Value {
    let Some(Item { value: Raw { bytes: value, flags }, ttl_secs, is_stale, .. }) = item else {
        return json!({ "found": false });
    };
    let mut json =
        json!({ "found": true, "flags": flags, "ttl_secs": ttl_secs, "stale": is_stale });
    match str::from_utf8(value) {
        Ok(text) => json["value"] = text.into(),
        Err(_) => json["value_base64"] = BASE64_STANDARD.encode(value).into(),
    }
    json
}

pub fn set(pool: &Pool, args: &SetArgs, format: Format) -> Result<u8, Error> {
    if pool.endpoints.len() > 1 {
        let why = "set takes one server: only your client knows where it looks for this key";
        return Err(Error::Local(why.into()));
    }
    let key = args.key.parse()?;
    args.tags.iter().try_for_each(|tag| word(tag.as_ref()).map(drop))?;
    let bytes = match &args.value {
        Some(value) => value.as_bytes().to_vec(),
        None => {
            read_up_to(io::stdin(), VALUE_BYTES_MAX).map_err(Error::cannot("read the value"))?
        }
    };
    let value = Raw { bytes, flags: args.flags };
    let answers = pool.ask(|server| {
        let expiry = match args.ttl {
            None | Some(0) => Expiry::NEVER,
            Some(secs) => {
                let server_time = server.stats(&[])?.count("time");
                Expiry::after(secs, || server_time.unwrap_or_else(unix_now))
            }
        };
        server.set(&key, &value, (expiry, &args.tags))
    });
    show(pool, &answers, format, |()| vec!["stored".into()], |()| json!({ "stored": true }))?;
    Ok(exit_code(&answers, |()| true))
}

pub fn delete(pool: &Pool, key: &KeyArgs, format: Format) -> Result<u8, Error> {
    let key = key.parse()?;
    let answers = pool.ask(|server| server.delete(&key));
    let text = |&deleted: &bool| vec![if deleted { "deleted" } else { "not found" }.into()];
    show(pool, &answers, format, text, |deleted| json!({ "deleted": deleted }))?;
    Ok(exit_code(&answers, |&deleted| deleted))
}

pub fn stats(pool: &Pool, page: &[OsString], format: Format) -> Result<u8, Error> {
    let words = page.iter().map(|it| word(it)).collect::<Result<Vec<_>, _>>()?;
    let answers = pool.ask(|server| server.stats(&words));
    let text = |Page(stats): &Page| {
        stats.iter().map(|(name, value)| escaped(format!("{name} {value}"))).collect()
    };
    show(pool, &answers, format, text, |page| json!({ "stats": page }))?;
    Ok(exit_code(&answers, |_| true))
}

pub fn flush(pool: &Pool, command: &str, argument: &OsStr, format: Format) -> Result<u8, Error> {
    let argument = word(argument)?;
    if pool.is_fleet() {
        // One node passes it on to those that are out of reach.
        let mut logged = Ok(());
        for node in &pool.endpoints {
            let attempt = Session::open(node).and_then(|mut it| it.flush(command, argument, true));
            logged = attempt.map_err(|error| error.at(&node.address));
            if logged.is_ok() {
                break;
            }
        }
        logged?;
    }
    let answers = pool.ask(|server| server.flush(command, argument, false));
    show(pool, &answers, format, |()| vec!["flushed".into()], |()| json!({ "flushed": true }))?;
    Ok(exit_code(&answers, |()| true))
}

fn word(text: &OsStr) -> Result<&[u8], Error> {
    Some(text.as_bytes()).filter(|bytes| is_word(bytes)).ok_or_else(|| {
        Error::Local(format!("{text:?} is not 1 to 255 bytes without spaces or line breaks"))
    })
}

fn exit_code<T>(answers: &[Result<T, Error>], is_found: impl Fn(&T) -> bool) -> u8 {
    if answers.iter().any(Result::is_err) {
        FAILED
    } else if answers.iter().flatten().any(is_found) {
        0
    } else {
        NOT_FOUND
    }
}

/// In a pool, each line of text starts with its server.
fn show<T>(
    pool: &Pool,
    answers: &[Result<T, Error>],
    format: Format,
    lines: impl Fn(&T) -> Vec<String>,
    object: impl Fn(&T) -> Value,
) -> Result<(), Error> {
    let (mut text, mut servers) = (String::new(), Vec::new());
    for (name, answer) in pool.names().into_iter().zip(answers) {
        match (answer, format) {
            (Ok(answer), Format::Text) => {
                let label = if answers.len() > 1 { format!("{name} ") } else { String::new() };
                text.extend(lines(answer).iter().flat_map(|line| [&label, line.as_str(), "\n"]));
            }
            (Err(error), Format::Text) => complain(&error.clone().at(name)),
            (_, Format::Json) => {
                let failure = |error: &Error| json!({ "error": error.to_string() });
                let mut server = answer.as_ref().map_or_else(failure, &object);
                server["server"] = name.into();
                servers.push(server);
            }
        }
    }
    match format {
        Format::Text => print(text).map(drop),
        Format::Json => print_json(&json!({ "servers": servers })).map(drop),
    }
}

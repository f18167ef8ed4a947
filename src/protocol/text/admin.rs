//! The lines of the commands that concern the whole server.

use super::commands::BAD_EXPTIME;
use crate::config::FlashKnob;
use crate::protocol::admin::{Admin, Dump, DumpFormat, StatsPage, Voice, watch};
use crate::protocol::event::Event;
use crate::protocol::feed::WAIT_MILLIS_MAX;
use crate::protocol::invalidation::Invalidation;
use crate::protocol::line::{BAD_FORMAT, error};
use crate::protocol::time::Expiry;
use crate::protocol::words::{Words, signed, unsigned};
use crate::units::{parse_size, unit_bytes};

const UNKNOWN: &[u8] = b"ERROR\r\n";
const OK: &[u8] = b"OK\r\n";
const END: &[u8] = b"END\r\n";
const VERSION: &[u8] = b"VERSION 1.6.45\r\n";
const BAD_CLASS: &[u8] = b"BADCLASS invalid class id\r\n";

/// A command for the worker, or the whole reply.
type Parsed = Result<Admin, &'static [u8]>;

/// `name` is empty if the line starts with a space.
pub fn parse(name: &[u8], mut words: Words<'_>) -> Event<'static> {
    let mut noreply = false;
    let parsed = match name {
        b"version" => Err(VERSION),
        b"quit" => return Event::Quit(b""),
        b"stats" => stats(words),
        b"watch" => watch(words),
        b"changes" => changes(words),
        // Its one argument may itself be that word.
        b"flush_prefix" | b"flush_tag" if words.clone().eq([b"noreply"]) => {
            command(name, &[b"noreply"])
        }
        _ => {
            noreply =
                words.ends_with_noreply() || name == b"noreply" && words.clone().next().is_none();
            let name = if name.is_empty() { words.next().unwrap_or_default() } else { name };
            let arguments: Vec<&[u8]> = words.collect();
            match command(name, &arguments[..arguments.len().saturating_sub(noreply.into())]) {
                // A web page must not be able to make a browser send commands in a request's body.
                Err(UNKNOWN) if arguments.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
                    return Event::Close(b"");
                }
                parsed => parsed,
            }
        }
    };
    match parsed {
        Ok(command) => Event::Admin(command, Voice::Text { noreply }),
        Err(reply) => error(reply, noreply),
    }
}

fn command(name: &[u8], arguments: &[&[u8]]) -> Parsed {
    match (name, arguments) {
        (b"flush_all", []) => Ok(Admin::FlushAll(None)),
        (b"flush_all", [delay, ..]) => {
            let delay = signed::<i32>(delay).ok_or(BAD_EXPTIME)?;
            Ok(Admin::FlushAll((delay > 0).then(|| Expiry::from_wire(delay.into()))))
        }
        (b"flush_prefix", [prefix]) => {
            Invalidation::of_prefix(prefix).map(Admin::Invalidate).ok_or(BAD_FORMAT)
        }
        (b"flush_tag", [tag]) => Invalidation::of_tag(tag).map(Admin::Invalidate).ok_or(BAD_FORMAT),
        (b"flush_prefix", [prefix, b"cluster"]) => {
            Invalidation::of_prefix(prefix).map(Admin::InvalidateFleet).ok_or(BAD_FORMAT)
        }
        (b"flush_tag", [tag, b"cluster"]) => {
            Invalidation::of_tag(tag).map(Admin::InvalidateFleet).ok_or(BAD_FORMAT)
        }
        (b"flush_prefix" | b"flush_tag", _) => Err(BAD_FORMAT),
        (b"config", [b"get", b"cluster"]) => Ok(Admin::ListNodes),
        (b"position", []) => Ok(Admin::Position),
        (b"verbosity", _) => arguments
            .first()
            .and_then(|level| unsigned(level))
            .map(Admin::Verbosity)
            .ok_or(BAD_FORMAT),
        (b"cache_memlimit", [number, unit, ..]) if is_unit(unit) => Ok(Admin::LimitMemory {
            mebibytes: with_unit(&[*number, *unit].concat()).ok_or(UNKNOWN)?,
        }),
        (b"cache_memlimit", [limit, ..]) => Ok(Admin::LimitMemory {
            mebibytes: unsigned(limit).or_else(|| with_unit(limit)).ok_or(UNKNOWN)?,
        }),
        (b"shutdown", _) => {
            let is_graceful = matches!(arguments, [b"graceful"]);
            Ok(Admin::ShutDown { is_graceful, is_well_formed: is_graceful || arguments.is_empty() })
        }
        (b"extstore", [name, value, rest @ ..]) => tune_flash(name, value, rest).ok_or(UNKNOWN),
        (b"refresh_certs", _) => Ok(Admin::RefreshCertificates),
        (b"lru_crawler", [b"metadump", ids]) => dump(DumpFormat::Metadata, ids),
        (b"lru_crawler", [b"mgdump", ids]) => dump(DumpFormat::Requests, ids),
        (b"lru_crawler", [b"crawl", ids]) => Err(bands(ids).map_or(BAD_CLASS, |_| OK)),
        (b"slabs", [b"automove", level]) if unsigned::<u32>(level).is_none() => Err(BAD_FORMAT),
        // These tune what corecache does by itself, and change nothing.
        (b"lru_crawler", [b"enable" | b"disable"] | [b"sleep" | b"tocrawl", _])
        | (b"slabs", [b"reassign", _, _] | [b"automove", _, ..])
        | (b"lru", [b"tune", _, _, _, _, ..] | [b"mode" | b"temp_ttl", _, ..]) => Err(OK),
        _ => Err(UNKNOWN),
    }
}

fn tune_flash(name: &[u8], value: &[u8], rest: &[&[u8]]) -> Option<Admin> {
    const IGNORED: [&str; 6] =
        ["compact_under", "drop_under", "drop_unread", "free_memchunks", "max_frag", "max_sleep"];
    if let Some(knob) = FlashKnob::ALL.into_iter().find(|it| it.name().as_bytes() == name) {
        return Some(Admin::TuneFlash(Ok((knob, unsigned(value)?))));
    }
    let name = IGNORED.into_iter().find(|it| it.as_bytes() == name)?;
    let is_well_formed = match name {
        "max_frag" => str::from_utf8(value).is_ok_and(|it| it.parse::<f64>().is_ok()),
        "free_memchunks" => unsigned::<u32>(value).is_some() && !rest.is_empty(),
        _ => unsigned::<u32>(value).is_some(),
    };
    is_well_formed.then_some(Admin::TuneFlash(Err(name)))
}

fn is_unit(word: &[u8]) -> bool {
    str::from_utf8(word).ok().and_then(unit_bytes).is_some()
}

/// In MiB.
fn with_unit(size: &[u8]) -> Option<u32> {
    let size = str::from_utf8(size).ok().filter(|it| it.ends_with(char::is_alphabetic))?;
    Some((parse_size(size, 1).ok()? >> 20).try_into().unwrap_or(u32::MAX))
}

fn dump(format: DumpFormat, ids: &[u8]) -> Parsed {
    Ok(Admin::Dump(Dump { format, bands: bands(ids).ok_or(BAD_CLASS)?, items_max: u64::MAX }))
}

fn bands(ids: &[u8]) -> Option<u64> {
    if matches!(ids, b"all" | b"hash") {
        return Some(u64::MAX);
    }
    ids.split(|&byte| byte == b',').try_fold(0, |mask, id| {
        Some(mask | 1 << unsigned::<u32>(id).filter(|id| (1..u64::BITS).contains(id))?)
    })
}

/// Also reads the key of a binary `stat`.
pub fn stats(mut words: Words<'_>) -> Parsed {
    Ok(Admin::Stats(match words.next() {
        None => StatsPage::General,
        Some(b"settings") => StatsPage::Settings,
        Some(b"slabs") => StatsPage::Slabs,
        Some(b"items") => StatsPage::Items,
        Some(b"sizes" | b"sizes_enable" | b"sizes_disable") => StatsPage::Sizes,
        Some(b"shards") => StatsPage::Shards,
        Some(b"latency") => StatsPage::Latency,
        Some(b"hotkeys") => StatsPage::HotKeys,
        Some(b"mrc") => StatsPage::MissCurve,
        Some(b"tenants") => StatsPage::Tenants,
        Some(b"cluster") => StatsPage::Cluster,
        Some(b"regions") => StatsPage::Regions,
        Some(b"extstore") => StatsPage::Flash,
        Some(b"conns") => StatsPage::Connections,
        Some(b"reset") => return Ok(Admin::ResetStats),
        Some(b"cachedump") => return cachedump(words),
        Some(b"detail") => match words.next() {
            Some(b"on") => return Ok(Admin::Detail(true)),
            Some(b"off") => return Ok(Admin::Detail(false)),
            Some(b"dump") => StatsPage::Detail,
            _ => return Err(b"CLIENT_ERROR usage: stats detail on|off|dump\r\n"),
        },
        // Pages about parts of memcached that corecache lacks.
        Some(b"proxy" | b"proxyfuncs" | b"proxybe" | b"malloc" | b"maps") => {
            return Err(END);
        }
        Some(_) => return Err(UNKNOWN),
    }))
}

fn cachedump(mut words: Words<'_>) -> Parsed {
    let (Some(id), Some(limit)) = (words.next(), words.next()) else {
        return Err(b"CLIENT_ERROR bad command line\r\n");
    };
    let (id, limit) = unsigned::<u32>(id).zip(unsigned::<u32>(limit)).ok_or(BAD_FORMAT)?;
    let bands = 1u64.checked_shl(id).ok_or(&b"CLIENT_ERROR Illegal slab id\r\n"[..])?;
    let items_max = if limit == 0 { u64::MAX } else { limit.into() };
    Ok(Admin::Dump(Dump { format: DumpFormat::Items, bands, items_max }))
}

fn changes(mut words: Words<'_>) -> Parsed {
    match (words.next().map_or(Some(0), unsigned), words.next()) {
        (Some(wait_millis @ ..=WAIT_MILLIS_MAX), None) => Ok(Admin::Changes { wait_millis }),
        _ => Err(b"CLIENT_ERROR usage: changes [milliseconds to wait, up to 10000]\r\n"),
    }
}

fn watch(words: Words<'_>) -> Parsed {
    let mut kinds = if words.clone().next().is_none() { watch::FETCHERS } else { 0 };
    for word in words {
        kinds |= match word {
            b"fetchers" => watch::FETCHERS,
            b"mutations" => watch::MUTATIONS,
            b"evictions" => watch::EVICTIONS,
            b"deletions" => watch::DELETIONS,
            b"connevents" => watch::CONNECTIONS,
            b"rawcmds" | b"sysevents" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => 0,
            _ => return Err(UNKNOWN),
        };
    }
    Ok(Admin::Watch(kinds))
}

#[test]
fn the_version_line_names_the_release_we_match() {
    let line = format!("VERSION {}\r\n", crate::protocol::limits::MEMCACHED_VERSION);
    assert_eq!(VERSION, line.as_bytes());
}

//! One change, as a shard logs it and as another region applies it.

use super::fields::{Fields, push_short};
use super::version;
use crate::protocol::invalidation::{Invalidation, TAG_HASH_BYTES, TAGS_MAX};
use crate::protocol::limits::KEY_BYTES_MAX;
use crate::protocol::time::{Clock, Deadline, Expiry};

const DELETE: u8 = 1;
const STALE: u8 = 2;
const TOUCH: u8 = 3;
const PUT: u8 = 4;
const FLUSH: u8 = 5;
const RESET: u8 = 6;

const IS_STALE: u8 = 1;
const HAS_BASE64_KEY: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Record<'a> {
    /// 0 is none: the change holds whatever the key has seen.
    pub version: u64,
    /// Empty for a flush or a reset.
    pub key: &'a [u8],
    pub change: Change<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change<'a> {
    Delete,
    /// Without a TTL the item keeps its own.
    Stale(Option<Ttl>),
    Touch(Ttl),
    Put(Copy<'a>),
    /// Of replicated keys only.
    Flush(Invalidation),
    /// Drops all replicated keys.
    Reset,
}

/// All that an item holds.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Copy<'a> {
    pub value: &'a [u8],
    pub flags: u32,
    pub ttl: Ttl,
    /// Their hashes.
    pub tags: &'a [u8],
    pub is_stale: bool,
    pub has_base64_key: bool,
}

/// The seconds that were left at the change. Clocks differ, so no deadline travels.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Ttl(pub u32);

impl Ttl {
    pub const NEVER: Self = Self(u32::MAX);
    const UNCHANGED: u32 = u32::MAX - 1;

    #[inline]
    pub fn until(deadline: Deadline, clock: Clock) -> Self {
        u32::try_from(clock.ttl(deadline))
            .map_or(Self::NEVER, |it| Self(it.min(Self::UNCHANGED - 1)))
    }

    pub fn after(self, age_secs: u32) -> Expiry {
        match self {
            Self::NEVER => Expiry::Never,
            Self(secs) => Expiry::InSecs(secs.saturating_sub(age_secs)),
        }
    }
}

impl<'a> Record<'a> {
    pub fn keyless(version: u64, change: Change<'a>) -> Self {
        Self { version, key: b"", change }
    }

    #[inline]
    pub fn push(&self, out: &mut Vec<u8>) {
        let value = if let Change::Put(copy) = self.change { copy.value } else { b"" };
        self.push_head(out, value.len() as u32);
        out.extend_from_slice(value);
    }

    /// All but the value of a put, which the caller appends.
    #[inline]
    pub fn push_head(&self, out: &mut Vec<u8>, value_bytes: u32) {
        out.push(match self.change {
            Change::Delete => DELETE,
            Change::Stale(_) => STALE,
            Change::Touch(_) => TOUCH,
            Change::Put(_) => PUT,
            Change::Flush(_) => FLUSH,
            Change::Reset => RESET,
        });
        out.extend_from_slice(&self.version.to_le_bytes());
        push_short(out, self.key);
        match self.change {
            Change::Delete | Change::Reset => {}
            Change::Stale(ttl) => out.extend(ttl.map_or(Ttl::UNCHANGED, |it| it.0).to_le_bytes()),
            Change::Touch(ttl) => out.extend(ttl.0.to_le_bytes()),
            Change::Put(Copy { flags, ttl, tags, is_stale, has_base64_key, .. }) => {
                out.push(u8::from(is_stale) * IS_STALE + u8::from(has_base64_key) * HAS_BASE64_KEY);
                out.extend_from_slice([flags, ttl.0].map(u32::to_le_bytes).as_flattened());
                push_short(out, tags);
                out.extend_from_slice(&value_bytes.to_le_bytes());
            }
            Change::Flush(Invalidation { hash, prefix_bytes }) => {
                out.push(prefix_bytes);
                out.extend(hash.to_le_bytes());
            }
        }
    }

    #[inline]
    fn read(fields: &mut Fields<'a>) -> Option<Self> {
        let (kind, version, key) = (fields.u8()?, fields.u64()?, fields.short()?);
        let change = match kind {
            DELETE => Change::Delete,
            STALE => Change::Stale(Some(Ttl(fields.u32()?)).filter(|it| it.0 != Ttl::UNCHANGED)),
            TOUCH => Change::Touch(Ttl(fields.u32()?)),
            PUT => {
                let marks = fields.u8().filter(|it| it & !(IS_STALE | HAS_BASE64_KEY) == 0)?;
                let (flags, ttl, tags) = (fields.u32()?, Ttl(fields.u32()?), fields.short()?);
                if tags.len() % TAG_HASH_BYTES != 0 || tags.len() > TAGS_MAX * TAG_HASH_BYTES {
                    return None;
                }
                let (is_stale, has_base64_key) =
                    (marks & IS_STALE != 0, marks & HAS_BASE64_KEY != 0);
                Change::Put(Copy {
                    value: fields.long()?,
                    flags,
                    ttl,
                    tags,
                    is_stale,
                    has_base64_key,
                })
            }
            FLUSH => {
                Change::Flush(Invalidation { prefix_bytes: fields.u8()?, hash: fields.u64()? })
            }
            RESET => Change::Reset,
            _ => return None,
        };
        let is_sound = key.is_empty() == matches!(kind, FLUSH | RESET)
            && key.len() <= KEY_BYTES_MAX
            && version <= version::MAX;
        is_sound.then_some(Self { version, key, change })
    }
}

/// It ends before anything that is no record, and keeps that.
#[derive(Debug, Clone, PartialEq)]
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        let mut fields = Fields(self.0);
        Record::read(&mut fields).inspect(|_| self.0 = fields.0)
    }
}

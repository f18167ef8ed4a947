//! Values that the servers cannot read. This is version 1 of their format.
//!
//! ```text
//! 0   1           5       17                 65      69      81
//! | 1 | master id | nonce | data key and tag | flags | nonce | value and tag |
//! ```
//!
//! Both parts are AES-256-GCM with a random nonce. The master key encrypts the data key, and
//! authenticates the bytes up to 5. The data key encrypts the value, and authenticates the bytes up to 69
//! followed by the item's key. Flags are big-endian. A master's id is the start of the SHA-256 of
//! [`ID_CONTEXT`] followed by that key.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLock};

use quick_cache::sync::Cache;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};
use ring::rand::{self, SystemRandom};

use super::error::Error;
use super::limits::{KEY_BYTES_MAX, PREFIX_BYTES_MAX};
use super::value::Raw;

const VERSION: u8 = 1;
const ID_CONTEXT: &[u8] = b"corecache master key\n";
const KEY_BYTES: usize = 32;
const TAG_BYTES: usize = 16;
const LABEL_BYTES: usize = 5;
const ENVELOPE_BYTES: usize = LABEL_BYTES + NONCE_LEN + KEY_BYTES + TAG_BYTES;
const HEAD_BYTES: usize = ENVELOPE_BYTES + size_of::<u32>();
pub const OVERHEAD_BYTES: usize = HEAD_BYTES + NONCE_LEN + TAG_BYTES;
/// Two of so many random nonces are the same with a chance of 2^-49.
const VALUES_PER_DATA_KEY: u64 = 1 << 24;
const MASTERS_MAX: usize = 16;
/// Of other writers.
const DATA_KEYS_KEPT: usize = 1024;

type Envelope = [u8; ENVELOPE_BYTES];

pub struct Cipher {
    pub prefix: Vec<u8>,
    /// Each with the version and its id. The first wraps new data keys.
    masters: Vec<([u8; LABEL_BYTES], LessSafeKey)>,
    current: RwLock<Option<Arc<DataKey>>>,
    known: Cache<Envelope, Arc<LessSafeKey>>,
    pub rejections: AtomicU64,
}

struct DataKey {
    envelope: Envelope,
    key: LessSafeKey,
    uses: AtomicU64,
}

impl Cipher {
    pub fn new(prefix: &[u8], master_keys: impl Iterator<Item = [u8; KEY_BYTES]>) -> Self {
        let master = |key: [u8; KEY_BYTES]| {
            let mut label = [VERSION; LABEL_BYTES];
            let hash = digest(&SHA256, &[ID_CONTEXT, &key].concat());
            label[1..].copy_from_slice(&hash.as_ref()[..LABEL_BYTES - 1]);
            (label, aes(&key))
        };
        let (masters, known) = (master_keys.map(master).collect(), Cache::new(DATA_KEYS_KEPT));
        Self { prefix: prefix.into(), masters, current: None.into(), known, rejections: 0.into() }
    }

    pub fn check(all: &[Self]) -> Result<(), Error> {
        for (at, Self { prefix, masters, .. }) in all.iter().enumerate() {
            let faults = [
                (prefix.len() > PREFIX_BYTES_MAX, "has at most 153 bytes"),
                (!(1..=MASTERS_MAX).contains(&masters.len()), "has 1 to 16 master keys"),
                (all[..at].iter().any(|it| it.prefix == *prefix), "is given twice"),
            ];
            if let Some((_, fault)) = faults.iter().find(|(holds, _)| *holds) {
                return Err(Error::invalid(format!("an encrypted prefix {fault}")));
            }
        }
        Ok(())
    }

    /// `key` is as the nodes hold it.
    pub fn seal(&self, key: &[u8], value: &[u8], flags: u32) -> Result<Vec<u8>, Error> {
        let (data_key, nonce) = (self.data_key()?, random::<NONCE_LEN>()?);
        let mut sealed = Vec::with_capacity(value.len() + OVERHEAD_BYTES);
        for part in [&data_key.envelope[..], &flags.to_be_bytes(), &nonce, value] {
            sealed.extend_from_slice(part);
        }
        let (head, rest) = sealed.split_at_mut(HEAD_BYTES);
        let tag = data_key.key.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(context(head, key, &mut [0; _])),
            &mut rest[NONCE_LEN..],
        );
        sealed
            .extend_from_slice(tag.map_err(|_| Error::invalid("the value is too long"))?.as_ref());
        Ok(sealed)
    }

    /// `None`, which is counted, unless one of the masters' data keys has sealed it for this key and
    /// these flags. Those are `None` if the reader has not asked for them.
    pub fn open(&self, key: &[u8], sealed: &[u8], flags: Option<u32>) -> Option<Raw> {
        let opened =
            self.try_open(key, sealed).filter(|it| flags.is_none_or(|own| own == it.flags));
        if opened.is_none() {
            self.rejections.fetch_add(1, Relaxed);
        }
        opened
    }

    fn try_open(&self, key: &[u8], sealed: &[u8]) -> Option<Raw> {
        let (head, rest) = sealed.split_at_checked(HEAD_BYTES)?;
        let ((envelope, flags), (nonce, body)) =
            (head.split_first_chunk()?, rest.split_first_chunk()?);
        let (nonce, mut bytes) = (Nonce::assume_unique_for_key(*nonce), body.to_vec());
        let data_key = self.known.get(envelope).or_else(|| self.unwrap(envelope))?;
        let buffer = &mut [0; _];
        let value =
            data_key.open_in_place(nonce, Aad::from(context(head, key, buffer)), &mut bytes);
        let value_bytes = value.ok()?.len();
        bytes.truncate(value_bytes);
        Some(Raw { bytes, flags: u32::from_be_bytes(flags.try_into().ok()?) })
    }

    fn unwrap(&self, envelope: &Envelope) -> Option<Arc<LessSafeKey>> {
        let (label, rest) = envelope.split_first_chunk()?;
        let (nonce, wrapped) = rest.split_first_chunk()?;
        let key = self.masters.iter().filter(|it| it.0 == *label).find_map(|(_, master)| {
            let (nonce, mut bytes) = (Nonce::assume_unique_for_key(*nonce), wrapped.to_vec());
            Some(Arc::new(aes(master.open_in_place(nonce, Aad::from(label), &mut bytes).ok()?)))
        })?;
        self.known.insert(*envelope, key.clone());
        Some(key)
    }

    fn data_key(&self) -> Result<Arc<DataKey>, Error> {
        let current = self.current.read().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some(key) = current.filter(|it| it.uses.fetch_add(1, Relaxed) < VALUES_PER_DATA_KEY)
        {
            return Ok(key);
        }
        let ((label, master), key, nonce) = (&self.masters[0], random::<KEY_BYTES>()?, random()?);
        let mut wrapped = key.to_vec();
        master
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(label),
                &mut wrapped,
            )
            .expect("a key is not too long");
        let envelope =
            [&label[..], &nonce, &wrapped].concat().try_into().expect("the sizes add up");
        let fresh = Arc::new(DataKey { envelope, key: aes(&key), uses: 1.into() });
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = Some(fresh.clone());
        Ok(fresh)
    }
}

fn context<'a>(
    head: &[u8],
    key: &[u8],
    buffer: &'a mut [u8; HEAD_BYTES + KEY_BYTES_MAX],
) -> &'a [u8] {
    let both = &mut buffer[..HEAD_BYTES + key.len()];
    both[..HEAD_BYTES].copy_from_slice(head);
    both[HEAD_BYTES..].copy_from_slice(key);
    both
}

fn aes(key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("it has 32 bytes"))
}

/// From the system each time, so that a forked process or a cloned machine repeats no nonce.
fn random<const BYTES: usize>() -> Result<[u8; BYTES], Error> {
    let mut bytes = [0; BYTES];
    let filled = rand::SecureRandom::fill(&SystemRandom::new(), &mut bytes);
    filled.map(|()| bytes).map_err(|_| Error::unavailable("the system gives no random numbers"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cipher(masters: &[u8]) -> Cipher {
        Cipher::new(b"", masters.iter().map(|&byte| [byte; KEY_BYTES]))
    }

    #[test]
    fn any_change_to_a_value_or_its_key_is_a_counted_miss() {
        let cipher = cipher(&[1]);
        let sealed = cipher.seal(b"key", b"value", 7).unwrap();
        assert_eq!(
            cipher.open(b"key", &sealed, None),
            Some(Raw { bytes: b"value".into(), flags: 7 })
        );
        for bit in 0..sealed.len() * 8 {
            let mut damaged = sealed.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(cipher.open(b"key", &damaged, None), None, "bit {bit}");
        }
        (0..sealed.len())
            .for_each(|end| assert_eq!(cipher.open(b"key", &sealed[..end], None), None));
        assert_eq!(cipher.open(b"kez", &sealed, None), None);
        assert_eq!(cipher.open(b"key", &sealed, Some(6)), None);
        assert_eq!(cipher.rejections.into_inner(), sealed.len() as u64 * 9 + 2);
    }

    #[test]
    fn a_data_key_is_replaced_when_it_is_used_up() {
        let cipher = cipher(&[1]);
        let seal = || cipher.seal(b"key", b"", 0).unwrap();
        let [first, second] = [seal(), seal()];
        assert!(first[..HEAD_BYTES] == second[..HEAD_BYTES] && first != second);
        cipher.data_key().unwrap().uses.store(VALUES_PER_DATA_KEY, Relaxed);
        let third = seal();
        assert_ne!(first[..HEAD_BYTES], third[..HEAD_BYTES]);
        assert!([first, third].iter().all(|it| cipher.open(b"key", it, Some(0)).is_some()));
    }
}

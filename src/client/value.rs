//! Values to bytes and back.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, ErrorKind, quoted};
use super::limits::VALUE_BYTES_MAX;

const JSON: u32 = 0;
/// The flag by which pymemcache and python-memcached mark zlib.
const COMPRESSED_JSON: u32 = 1 << 3;

/// A value exactly as the server holds it, for sharing items with other clients. It is never
/// compressed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Raw {
    pub bytes: Vec<u8>,
    /// memcached's client flags.
    pub flags: u32,
}

/// What can be stored: [`Raw`], and every [`Serialize`] type, as JSON.
pub trait Encode: sealed::Encode {}
impl<T: sealed::Encode + ?Sized> Encode for T {}

/// What can be read: [`Raw`], and every [`DeserializeOwned`] type.
pub trait Decode: sealed::Decode {}
impl<T: sealed::Decode> Decode for T {}

mod sealed {
    use crate::client::error::Error;
    use crate::client::value::Raw;

    pub trait Encode {
        fn encode(&self, compress_over_bytes: usize) -> Result<Raw, Error>;
    }

    pub trait Decode: Sized {
        fn decode(raw: Raw) -> Result<Self, Error>;
    }
}

impl sealed::Encode for Raw {
    fn encode(&self, _: usize) -> Result<Raw, Error> {
        check_size(&self.bytes).map(|()| self.clone())
    }
}

impl sealed::Decode for Raw {
    fn decode(raw: Raw) -> Result<Self, Error> {
        Ok(raw)
    }
}

impl<T: Serialize + ?Sized> sealed::Encode for T {
    fn encode(&self, compress_over_bytes: usize) -> Result<Raw, Error> {
        let json = serde_json::to_vec(self)
            .map_err(|cause| Error::invalid(format!("cannot write the value as JSON: {cause}")))?;
        check_size(&json)?;
        let compressed = (json.len() > compress_over_bytes).then(|| compress(&json).ok()).flatten();
        Ok(match compressed {
            Some(bytes) if bytes.len() < json.len() => Raw { bytes, flags: COMPRESSED_JSON },
            _ => Raw { bytes: json, flags: JSON },
        })
    }
}

impl<T: DeserializeOwned> sealed::Decode for T {
    fn decode(Raw { bytes, flags }: Raw) -> Result<Self, Error> {
        let json = match flags {
            JSON => bytes,
            COMPRESSED_JSON => expand(&bytes).map_err(undecodable::<T>)?,
            _ => return Err(undecodable::<T>(format!("its flags are {flags}; read it as Raw"))),
        };
        serde_json::from_slice(&json).map_err(undecodable::<T>)
    }
}

fn check_size(bytes: &[u8]) -> Result<(), Error> {
    match bytes.len() as u64 {
        ..=VALUE_BYTES_MAX => Ok(()),
        _ => Err(Error::invalid("a value has at most 1 GiB")),
    }
}

fn compress(json: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(json)?;
    encoder.finish()
}

fn expand(compressed: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut json = Vec::new();
    match ZlibDecoder::new(compressed).take(VALUE_BYTES_MAX + 1).read_to_end(&mut json)? as u64 {
        ..=VALUE_BYTES_MAX => Ok(json),
        _ => Err(std::io::Error::other("it expands to over 1 GiB")),
    }
}

fn undecodable<T>(cause: impl ToString) -> Error {
    let (name, cause) = (std::any::type_name::<T>(), quoted(cause.to_string().as_bytes()));
    Error::new(ErrorKind::Decode, format!("cannot read the value as {name}: {cause}"))
}

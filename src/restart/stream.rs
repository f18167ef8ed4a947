//! A run of bytes, kept in the file as sealed blocks. Neither end holds much more than one block.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;

use super::Fault;
use super::seal::{Seal, TAG_BYTES};

/// The payload of every block but a stream's last.
pub const BLOCK_BYTES: RangeInclusive<usize> = 512..=32 << 10;

/// Where a stream starts, and its length without the tags.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Extent {
    pub offset: u64,
    pub bytes: u64,
}

impl Extent {
    pub fn end(self, block_bytes: usize) -> u64 {
        let tags = self.bytes.div_ceil(block_bytes as u64) * TAG_BYTES as u64;
        self.offset.saturating_add(self.bytes).saturating_add(tags)
    }
}

pub trait Source: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Fault>;
}

impl Source for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Fault> {
        self.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Fault::Truncated,
            _ => error.into(),
        })
    }
}

impl Source for Vec<u8> {
    fn length(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Fault> {
        let bytes = self.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(Fault::Truncated)?);
        Ok(())
    }
}

/// How a file's streams are cut and sealed.
pub struct Blocks {
    pub seal: Seal,
    pub block_bytes: usize,
}

pub struct Writer<'a> {
    file: &'a File,
    blocks: &'a Blocks,
    offset: u64,
    block: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub fn new(file: &'a File, blocks: &'a Blocks, offset: u64) -> Self {
        Self { file, blocks, offset, block: Vec::with_capacity(blocks.block_bytes + TAG_BYTES) }
    }

    #[inline]
    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while let Some((head, rest)) =
            bytes.split_at_checked(self.blocks.block_bytes - self.block.len())
        {
            self.block.extend_from_slice(head);
            self.write_block()?;
            bytes = rest;
        }
        self.block.extend_from_slice(bytes);
        Ok(())
    }

    /// Returns where the stream ends.
    pub fn finish(mut self) -> io::Result<u64> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        Ok(self.offset)
    }

    fn write_block(&mut self) -> io::Result<()> {
        let tag = self.blocks.seal.close(self.offset, &mut self.block);
        self.block.extend(tag);
        self.file.write_all_at(&self.block, self.offset)?;
        self.offset += self.block.len() as u64;
        self.block.clear();
        Ok(())
    }
}

/// Gives out only bytes that have passed their check. It is of no use after an error.
pub struct Reader<'a> {
    source: &'a dyn Source,
    blocks: &'a Blocks,
    unread: Extent,
    buffer: Vec<u8>,
    taken: usize,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a dyn Source, blocks: &'a Blocks, extent: Extent) -> Self {
        Self { source, blocks, unread: extent, buffer: Vec::new(), taken: 0 }
    }

    /// At least `bytes`, unless the stream ends first.
    #[inline]
    pub fn peek(&mut self, bytes: usize) -> Result<&[u8], Fault> {
        while self.buffer.len() - self.taken < bytes && self.unread.bytes > 0 {
            self.read_block()?;
        }
        Ok(&self.buffer[self.taken..])
    }

    #[inline]
    pub fn advance(&mut self, bytes: usize) {
        self.taken += bytes;
    }

    #[inline]
    pub fn take(&mut self, mut bytes: usize, mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
        while bytes > 0 {
            let ready = self.peek(1)?;
            let length = ready.len().min(bytes);
            if length == 0 {
                return Err(Fault::Corrupt("a value runs past its stream"));
            }
            visit(&ready[..length]);
            self.advance(length);
            bytes -= length;
        }
        Ok(())
    }

    fn read_block(&mut self) -> Result<(), Fault> {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        let payload_bytes = self.unread.bytes.min(self.blocks.block_bytes as u64) as usize;
        let start = self.buffer.len();
        self.buffer.resize(start + payload_bytes + TAG_BYTES, 0);
        self.source.read(self.unread.offset, &mut self.buffer[start..])?;
        self.blocks.seal.open(self.unread.offset, &mut self.buffer[start..])?;
        self.buffer.truncate(start + payload_bytes);
        self.unread.offset += (payload_bytes + TAG_BYTES) as u64;
        self.unread.bytes -= payload_bytes as u64;
        Ok(())
    }
}

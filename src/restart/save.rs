//! Writing all shards into one file, each on a thread of its own.

use std::convert::Infallible;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, thread};

use super::directory::{Directory, Section};
use super::flash::SavedFlash;
use super::header::{HEADER_BYTES, Header};
use super::progress::Progress;
use super::seal::{self, Seal};
use super::stream::{BLOCK_BYTES, Blocks, Extent, Writer};
use super::{Moment, record};
use crate::config::MasterKey;
use crate::store::{Pieces, RANKS, Record, Store};

/// For the open blocks of all ranks on all threads.
const BUFFER_BYTES: usize = 8 << 20;

struct Save<'a> {
    file: &'a File,
    blocks: Blocks,
    /// Of the part of the file that shards have claimed.
    end: AtomicU64,
    progress: &'a Progress,
}

/// The stores of a shard must be neighbours, and all clocks at `saved_at`. Returns the number of items and of bytes.
pub fn write(
    file: &File,
    stores: &mut [&mut Store],
    saved_at: Moment,
    (fleet, regions, flash): (Vec<u8>, Vec<u8>, Option<SavedFlash>),
    master: Option<&MasterKey>,
    progress: &Progress,
) -> io::Result<(u64, u64)> {
    let (data_key, is_encrypted) = (seal::random()?, master.is_some());
    let shards = stores.last().map_or(1, |store| store.items.shard() + 1);
    let block_bytes =
        (BUFFER_BYTES / RANKS / shards).clamp(*BLOCK_BYTES.start(), *BLOCK_BYTES.end());
    let blocks = Blocks { seal: Seal::new(&data_key, is_encrypted), block_bytes };
    let save = &Save { file, blocks, end: (HEADER_BYTES as u64).into(), progress };
    let sections = thread::scope(|scope| {
        let spawn = stores.chunk_by_mut(|a, b| a.items.shard() == b.items.shard()).enumerate().map(
            |(shard, stores)| {
                let thread = thread::Builder::new().name(format!("save-{shard}"));
                thread.spawn_scoped(scope, move || save.write_shard(stores))
            },
        );
        let results: Vec<_> = (spawn.collect::<Vec<_>>().into_iter())
            .map(|thread| thread?.join().map_err(|_| io::Error::other("a thread panicked"))?)
            .collect();
        results.into_iter().collect::<io::Result<_>>()
    })?;
    let directory = Directory {
        saved_at,
        next_serial: stores.iter().map(|store| store.export().next_serial()).max().unwrap_or(1),
        token_base: stores.first().map_or(0, |store| store.export().token_base()),
        flush_delay_secs: stores
            .iter()
            .filter(|store| store.items.tenant().is_empty())
            .filter_map(|store| store.export().flush_delay_secs())
            .min(),
        sections,
        flash,
        fleet,
        regions,
        tenant_flush_delays: (stores.iter().filter(|store| !store.items.tenant().is_empty()))
            .filter_map(|store| {
                Some((store.items.tenant().into(), store.export().flush_delay_secs()?))
            })
            .collect(),
    };
    let (offset, bytes) = (save.end.load(Relaxed), directory.encode());
    let mut writer = Writer::new(file, &save.blocks, offset);
    writer.write(&bytes)?;
    let file_bytes = writer.finish()?;
    let extent = Extent { offset, bytes: bytes.len() as u64 };
    let version = directory.version();
    let header = Header { version, is_encrypted, data_key, block_bytes, directory: extent };
    file.write_all_at(&header.encode(master)?, 0)?;
    Ok((directory.items(), file_bytes))
}

impl Save<'_> {
    fn write_shard(&self, stores: &[&mut Store]) -> io::Result<Section> {
        let section = self.claim_section(stores);
        let writer = |stream: Extent| Writer::new(self.file, &self.blocks, stream.offset);
        let mut writers = section.streams.map(writer);
        let (mut head, mut count) = (Vec::new(), 0);
        export(stores, |rank, record, mut value| {
            head.clear();
            record::encode(record, &mut head);
            self.progress.count(&mut count);
            writers[rank].write(&head)?;
            value.try_for_each(|piece| writers[rank].write(piece))
        })?;
        for (writer, stream) in writers.into_iter().zip(section.streams) {
            assert_eq!(writer.finish()?, stream.end(self.blocks.block_bytes), "exports differ");
        }
        Ok(section)
    }

    /// A first pass measures the streams, so that each can lie in one piece.
    fn claim_section(&self, stores: &[&mut Store]) -> Section {
        let (mut section, mut head) = (Section::default(), Vec::new());
        let Ok(()) = export::<Infallible>(stores, |rank, record, _| {
            head.clear();
            record::encode(record, &mut head);
            section.streams[rank].bytes += head.len() as u64 + u64::from(record.value_bytes);
            section.item_bytes += record.key.len() as u64 + u64::from(record.value_bytes);
            section.items += 1;
            Ok(())
        });
        let block_bytes = self.blocks.block_bytes;
        let file_bytes = section.streams.iter().map(|stream| stream.end(block_bytes)).sum();
        let mut offset = self.end.fetch_add(file_bytes, Relaxed);
        for stream in &mut section.streams {
            stream.offset = offset;
            offset = stream.end(block_bytes);
        }
        section
    }
}

fn export<E>(
    stores: &[&mut Store],
    mut visit: impl FnMut(usize, &Record, Pieces) -> Result<(), E>,
) -> Result<(), E> {
    stores.iter().try_for_each(|store| store.export().try_for_each(&mut visit))
}

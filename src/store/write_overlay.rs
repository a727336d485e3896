//! Keeps the writes to a file in memory, so that a database can be opened without changing it.

use std::{fs::File, io, os::unix::fs::FileExt};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub struct Overlay {
    file: File,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    length: u64,
    /// Past this, the file was cut off or never reached.
    file_length: u64,
    /// Offsets and bytes, oldest first. Opening a database writes only a few pages.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        let changes = Changes {
            length,
            file_length: length,
            writes: Vec::new(),
        };
        Ok(Self {
            file,
            changes: Mutex::new(changes),
        })
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes.lock();
        let end = offset.saturating_add(out.len() as u64);
        if end > changes.length {
            return Err(BackendError::Io(io::ErrorKind::UnexpectedEof.into()));
        }
        let in_file = changes.file_length.clamp(offset, end) - offset;
        let (from_file, beyond) = out.split_at_mut(in_file as usize);
        self.file
            .read_exact_at(from_file, offset)
            .map_err(BackendError::Io)?;
        beyond.fill(0);

        for (at, bytes) in &changes.writes {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            if from < to {
                let within = |base: u64| (from - base) as usize..(to - base) as usize;
                out[within(offset)].copy_from_slice(&bytes[within(*at)]);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.lock();
        (changes.length, changes.file_length) = (length, changes.file_length.min(length));
        for (at, bytes) in &mut changes.writes {
            bytes.truncate(length.saturating_sub(*at) as usize);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.changes.lock().writes.push((offset, data.into()));
        Ok(())
    }
}

//! The files of an nginx cache with `levels=1:2`. Each has a binary header, a `KEY:` line, the
//! origin's headers, and then the body.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, bail};
use md5::{Digest, Md5};

use crate::{
    edge::{inventory::Stored, key},
    model::Key,
};

/// The config's `proxy_buffer_size`, within which nginx keeps all but the body.
const HEAD_BYTES: u64 = 16 << 10;
const TOMBSTONE: &[u8] = b"\r\nX-Cuepoint-Evicted:";

pub fn path(cache_dir: &Path, key: &Key) -> PathBuf {
    let hash: String = Md5::digest(key::show(key))
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    cache_dir.join(format!("objects/{}/{}/{hash}", &hash[31..], &hash[29..31]))
}

/// `None` if there is no file, or it is a tombstone, or its key is not one that we manage.
pub fn read(path: &Path) -> anyhow::Result<Option<(Key, Stored)>> {
    let mut head = Vec::new();
    let length = File::open(path).and_then(|file| {
        (&file).take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(file.metadata()?.len())
    });
    let length = or_absent(length)
        .with_context(|| format!("cannot read {}; run as nginx's user", path.display()))?;
    Ok(length.and_then(|length| parse(&head, length)))
}

fn parse(head: &[u8], length: u64) -> Option<(Key, Stored)> {
    let (_, rest) = split(head, b"\nKEY: ")?;
    let (key, rest) = split(rest, b"\n")?;
    let (headers, body) = split(rest, b"\r\n\r\n").or_else(|| split(rest, b"\n\n"))?;
    let size = length.checked_sub((head.len() - body.len()) as u64)?;
    let key =
        key::parse(str::from_utf8(key).ok()?).filter(|_| split(headers, TOMBSTONE).is_none())?;
    Some((
        key,
        Stored {
            size,
            generation: 0,
            id: None,
        },
    ))
}

fn split<'a>(bytes: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = bytes
        .windows(mark.len())
        .position(|window| window == mark)?;
    Some((&bytes[..at], &bytes[at + mark.len()..]))
}

/// A tombstone left in place would defeat the cache lock. nginx may answer before it has stored it.
pub fn remove_tombstone(path: &Path) -> anyhow::Result<()> {
    for _ in 0..200 {
        if read(path)?.is_none() {
            return Ok(or_absent(fs::remove_file(path)).map(drop)?);
        }
        thread::sleep(Duration::from_millis(1));
    }
    bail!(
        "nginx did not overwrite {}; is its config the one that --print-config gives?",
        path.display()
    )
}

pub fn list(cache_dir: &Path) -> anyhow::Result<Vec<(Key, Stored)>> {
    let entries = |folder: &Path| -> anyhow::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        paths.with_context(|| {
            format!(
                "cannot list {}; start nginx, check --cache-dir, and run as nginx's user",
                folder.display()
            )
        })
    };
    let mut found = Vec::new();
    for outer in entries(&cache_dir.join("objects"))?
        .iter()
        .filter(|path| path.is_dir())
    {
        for inner in entries(outer)? {
            // A file with an extension is a fill under way.
            for file in entries(&inner)?
                .iter()
                .filter(|path| path.extension().is_none())
            {
                found.extend(read(file)?);
            }
        }
    }
    Ok(found)
}

fn or_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

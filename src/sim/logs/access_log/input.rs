//! Finds the files of a log, unpacks them, and cuts them into lines.

use std::{
    cell::Cell,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::{
    BlockDecodingStrategy, FrameDecoder,
    errors::{FrameDecoderError, ReadFrameHeaderError},
};
use walkdir::WalkDir;

pub const STANDARD_INPUT: &str = "-";
const MAX_FILES: usize = 1_000_000;
const BATCH_BYTES: u64 = 1 << 20;
/// The rest of a longer line is dropped.
const MAX_LINE_BYTES: usize = 64 << 10;
const REFUSED: [(&[u8], &str); 3] = [
    (b"BZh", "bzip2"),
    (b"\xfd7zXZ", "xz"),
    (b"PK\x03\x04", "zip"),
];

/// The paths, with each folder replaced by the files in it and below it.
pub fn list_files(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let is_shown = |entry: &walkdir::DirEntry| {
            entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
        };
        let before = files.len();
        for entry in WalkDir::new(path)
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_shown)
        {
            let entry = entry.with_context(|| format!("cannot read {}", path.display()))?;
            files.extend(Some(entry.into_path()).filter(|path| path.is_file()));
            if files.len() > MAX_FILES {
                bail!("{} has over {MAX_FILES} files", path.display());
            }
        }
        if files.len() == before {
            bail!("{} has no files", path.display());
        }
    }
    Ok(files)
}

/// Adds to `bytes_read` as the file is read, for the progress bar.
pub fn open<'a>(path: &Path, bytes_read: &'a Cell<u64>) -> io::Result<impl Read + 'a> {
    let file: Box<dyn Read> = if path == Path::new(STANDARD_INPUT) {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    Ok(Counted(file, bytes_read))
}

struct Counted<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.set(self.1.get() + count as u64);
        Ok(count)
    }
}

/// Gives `take` some whole lines at a time.
pub fn for_each_batch(
    file: impl Read,
    mut take: impl FnMut(&str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (mut reader, mut bytes) = (unpack(file)?, Vec::new());
    loop {
        let count = reader.by_ref().take(BATCH_BYTES).read_to_end(&mut bytes)?;
        let is_at_end = (count as u64) < BATCH_BYTES;
        // Output that Windows has redirected is UTF-16. Dropping the zero bytes leaves ASCII.
        if memchr::memchr(0, &bytes).is_some() {
            bytes.retain(|&byte| byte != 0);
        }
        let last_break = memchr::memrchr2(b'\n', b'\r', &bytes).map_or(0, |at| at + 1);
        let whole = if is_at_end { bytes.len() } else { last_break };
        // The lossy conversion alone is several times slower.
        match str::from_utf8(&bytes[..whole]) {
            Ok(text) => take(text)?,
            Err(_) => take(&String::from_utf8_lossy(&bytes[..whole]))?,
        }
        if is_at_end {
            return Ok(());
        }
        bytes.drain(..whole);
        bytes.truncate(MAX_LINE_BYTES);
    }
}

/// Each line of a batch, without the marks that editors put at the ends of a file.
pub fn lines(batch: &str) -> impl Iterator<Item = &str> {
    let is_mark = |c| {
        matches!(
            c,
            ' ' | '\r' | '\u{feff}' | '\u{1a}' | char::REPLACEMENT_CHARACTER
        )
    };
    let is_half_a_break = move |&at: &usize| batch[at..].starts_with("\r\n");
    let ends =
        memchr::memchr2_iter(b'\n', b'\r', batch.as_bytes()).filter(move |at| !is_half_a_break(at));
    let mut start = 0;
    ends.chain([batch.len()]).filter_map(move |end| {
        let line = batch.get(std::mem::replace(&mut start, end + 1)..end)?;
        (end < batch.len() || !line.is_empty()).then(|| line.trim_matches(is_mark))
    })
}

fn unpack<'a>(mut file: impl Read + 'a) -> anyhow::Result<Box<dyn Read + 'a>> {
    let mut head = Vec::new();
    file.by_ref().take(8).read_to_end(&mut head)?;
    if let Some((_, name)) = REFUSED.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("it is packed with {name}; unpack it, or pipe it in as {STANDARD_INPUT}");
    }
    let file = BufReader::new(io::Cursor::new(head.clone()).chain(file));
    Ok(match head[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
            file,
            frame: FrameDecoder::new(),
        }),
        _ => Box::new(file),
    })
}

/// Reads every frame of a zstd file. The crate's own reader stops after the first.
struct Zstd<R> {
    file: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    fn begin_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.file) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => io::copy(&mut self.file.by_ref().take(length.into()), &mut io::sink()).map(drop),
            result => result.map_err(io::Error::other),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let blocks = BlockDecodingStrategy::UptoBlocks(1);
                (self.frame.decode_blocks(&mut self.file, blocks)).map_err(io::Error::other)?;
                continue;
            }
            let stated = self.frame.get_checksum_from_data();
            if stated.is_some() && stated != self.frame.get_calculated_checksum() {
                return Err(io::Error::other("its zstd checksum is wrong"));
            }
            if self.file.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.begin_frame()?;
        }
        self.frame.read(buffer)
    }
}

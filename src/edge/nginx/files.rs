//! The files of an nginx cache. Each has a binary header, a `KEY:` line, the origin's headers, and
//! then the body. Its name is the MD5 of its key.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::OnceLock,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use http::HeaderMap;
use md5::{Digest, Md5};
use memchr::memmem;

use crate::edge::{
    media,
    stored_copy::{self, Caching, Locator, StoredCopy, Validator},
};

/// nginx keeps all but the body within `proxy_buffer_size`, which is seldom set above this.
const HEAD_BYTES: u64 = 32 << 10;
/// Most heads are far shorter, so this much is read first.
const USUAL_HEAD_BYTES: u64 = 4 << 10;
/// The places of `valid_sec` and `date` in the binary header of a 64-bit nginx.
const EXPIRY_OFFSET: usize = 8;
const DATE_OFFSET: usize = 40;
/// The place of `vary_len`, which the `Vary` that nginx goes by follows.
const VARY_OFFSET: usize = 187;
/// `levels` has at most three parts.
const MAX_DEPTH: usize = 3;

/// One cached reply.
#[derive(Debug)]
pub struct CacheFile {
    pub copy: StoredCopy,
    pub headers: HeaderMap,
    pub is_success: bool,
}

/// The folder of one `proxy_cache_path`.
pub struct CacheFolder {
    pub root: PathBuf,
    /// The lengths of its subfolders' names. Unknown until it has a file.
    levels: OnceLock<Vec<usize>>,
}

impl CacheFolder {
    pub fn new(root: PathBuf, levels: Option<&[usize]>) -> Self {
        let levels = levels.map(<[usize]>::to_vec);
        Self {
            root,
            levels: levels.map(OnceLock::from).unwrap_or_default(),
        }
    }

    /// `None` while the folder is empty.
    pub fn path(&self, name: u128) -> Option<PathBuf> {
        if self.levels.get().is_none() {
            let mut first = None;
            _ = self.walk(None, &mut |path| {
                first = Some(path.to_owned());
                Ok(false)
            });
            let folders = first?.parent()?.strip_prefix(&self.root).ok()?.to_owned();
            _ = self
                .levels
                .set(folders.iter().map(|name| name.len()).collect());
        }
        let (hex, mut path) = (format!("{name:032x}"), self.root.clone());
        let mut end = hex.len();
        for length in self.levels.get()? {
            path.push(&hex[end - length..end]);
            end -= length;
        }
        Some(path.join(hex))
    }

    pub fn has(&self, edge_key: &str) -> bool {
        self.path(name_of(edge_key))
            .is_some_and(|path| path.exists())
    }

    /// The file that nginx would serve for a request.
    pub fn find(&self, locator: &Locator) -> anyhow::Result<Option<CacheFile>> {
        let main = name_of(&locator.edge_key);
        let Some((mut file, head)) = self.read_named(main)? else {
            return Ok(None);
        };
        // The first variant has the key's own file, and records its variant's digest there.
        // Each further one is in a file with that digest for a name.
        let variant = variant_name(main, &head, locator);
        if let Some(variant) = variant
            && memmem::find(&head, &variant.to_be_bytes()).is_none()
        {
            let Some((other, _)) = self.read_named(variant)? else {
                return Ok(None);
            };
            file = other;
        }
        file.copy.locator.audience = locator.audience.clone();
        Ok(Some(file))
    }

    fn read_named(&self, name: u128) -> anyhow::Result<Option<(CacheFile, Vec<u8>)>> {
        self.path(name)
            .map_or(Ok(None), |path| read_with_head(&path))
    }

    /// Returns whether there was such a file.
    pub fn delete(&self, name: u128) -> anyhow::Result<bool> {
        let Some(path) = self.path(name) else {
            return Ok(false);
        };
        let deleted = or_absent(fs::remove_file(&path))
            .with_context(|| format!("cannot delete {}; run as nginx's user", path.display()))?;
        Ok(deleted.is_some())
    }

    /// Calls `visit` for each cache file until it returns false. With `since`, it skips the
    /// folders in which no file has appeared since then.
    pub fn walk(
        &self,
        since: Option<SystemTime>,
        visit: &mut dyn FnMut(&Path) -> anyhow::Result<bool>,
    ) -> anyhow::Result<()> {
        let mut folders = vec![(self.root.clone(), 0)];
        while let Some((folder, depth)) = folders.pop() {
            let is_recent = |path: &Path| {
                let modified = || path.metadata().and_then(|data| data.modified()).ok();
                since.is_none_or(|since| modified().is_some_and(|time| time >= since))
            };
            let is_last_level = self.levels.get().is_some_and(|all| all.len() == depth);
            if is_last_level && !is_recent(&folder) {
                continue;
            }
            let advice = || {
                format!(
                    "cannot list {}; start nginx, check --cache-dir, and run as nginx's user",
                    folder.display()
                )
            };
            for entry in fs::read_dir(&folder).with_context(advice)? {
                let entry = entry.with_context(advice)?;
                let (name, path) = (entry.file_name(), entry.path());
                // Anything else is a fill under way, or no part of this cache.
                if !name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit) {
                    continue;
                }
                if name.len() <= 2 && depth < MAX_DEPTH && path.is_dir() {
                    folders.push((path, depth + 1));
                } else if name.len() == 32 && is_recent(&path) && !visit(&path)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

pub fn name_of(edge_key: &str) -> u128 {
    u128::from_be_bytes(Md5::digest(edge_key).into())
}

/// nginx's digest of a request's varied headers. `None` if the reply does not vary, or varies by a
/// header that the edge's log does not have.
fn variant_name(main: u128, head: &[u8], locator: &Locator) -> Option<u128> {
    let (&length, rest) = head.get(VARY_OFFSET..)?.split_first()?;
    let vary = str::from_utf8(rest.get(..length.into())?).ok()?;
    let mut names = vary
        .split([' ', ','])
        .filter(|name| !name.is_empty())
        .peekable();
    names.peek()?;
    let mut digest = Md5::new_with_prefix(main.to_be_bytes());
    for name in names.map(str::to_ascii_lowercase) {
        let value = match name.as_str() {
            "origin" => locator.audience.origin.clone(),
            "accept-encoding" => {
                let codings = locator.audience.accept_encoding.split([' ', ',']);
                let codings: Vec<_> = codings.filter(|one| !one.is_empty()).collect();
                codings.join(",")
            }
            // S3 adds these to every CORS reply, and only a preflight request has them.
            "access-control-request-headers" | "access-control-request-method" => String::new(),
            _ => return None,
        };
        digest.update(format!("{name}:{value}\r\n"));
    }
    Some(u128::from_be_bytes(digest.finalize().into()))
}

/// `None` if there is no file, or it is a tombstone, or it is damaged.
pub fn read(path: &Path) -> anyhow::Result<Option<CacheFile>> {
    Ok(read_with_head(path)?.map(|(file, _)| file))
}

fn read_with_head(path: &Path) -> anyhow::Result<Option<(CacheFile, Vec<u8>)>> {
    let name = path.file_name().and_then(|name| name.to_str());
    let name = name.and_then(|name| u128::from_str_radix(name, 16).ok());
    let read = || {
        let (file, mut head) = (
            File::open(path)?,
            Vec::with_capacity(USUAL_HEAD_BYTES as usize + 1),
        );
        let length = file.metadata()?.len();
        for more in [USUAL_HEAD_BYTES, HEAD_BYTES - USUAL_HEAD_BYTES] {
            (&file).take(more).read_to_end(&mut head)?;
            if let Some(parsed) = parse(&head, length, name.unwrap_or_default()) {
                let is_tombstone = parsed.headers.contains_key("x-cuepoint-evicted");
                return Ok((!is_tombstone).then_some((parsed, head)));
            }
        }
        Ok(None)
    };
    let file = or_absent(read())
        .with_context(|| format!("cannot read {}; run as nginx's user", path.display()))?;
    Ok(file.flatten())
}

/// `head` is the start of a file of `length` bytes.
pub fn parse(head: &[u8], length: u64, name: u128) -> Option<CacheFile> {
    let (binary, rest) = split(head, b"\nKEY: ")?;
    let (edge_key, rest) = split(rest, b"\n")?;
    let ends = [split(rest, b"\n\r\n"), split(rest, b"\n\n")];
    let (text, body) = ends
        .into_iter()
        .flatten()
        .min_by_key(|(text, _)| text.len())?;
    let size = length.checked_sub((head.len() - body.len()) as u64)?;

    let text = String::from_utf8_lossy(text);
    let mut lines = text.lines();
    let is_success = matches!(lines.next()?.split(' ').nth(1), Some("200" | "206"));
    let mut headers = HeaderMap::new();
    for line in lines {
        stored_copy::add_header(&mut headers, line);
    }

    let time_at = |offset: usize| {
        let seconds = u64::from_ne_bytes(*binary.get(offset..)?.first_chunk()?);
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
    };
    let (last_fresh_second, stored_at) = (time_at(EXPIRY_OFFSET)?, time_at(DATE_OFFSET)?);
    let caching = Caching::of_reply(&headers);
    // nginx counts max-age from its own fetch, and forgets the time spent in other caches.
    let lifetime = last_fresh_second
        .duration_since(stored_at)
        .unwrap_or_default();
    let goes_by_max_age =
        (caching.max_age).is_some_and(|max| max.abs_diff(lifetime).as_secs() <= 1);
    let remove_at = if size == media::KEY_BYTES {
        Some(stored_at)
    } else if goes_by_max_age && !caching.age.is_zero() {
        Some(stored_at + lifetime.saturating_sub(caching.age))
    } else {
        None
    };
    let copy = StoredCopy {
        locator: Locator::new(str::from_utf8(edge_key).ok()?),
        slot: name,
        id: None,
        size,
        validator: Validator::of_reply(&headers),
        expires: last_fresh_second.checked_add(Duration::from_secs(1)),
        remove_at,
        caching,
    };
    Some(CacheFile {
        copy,
        headers,
        is_success,
    })
}

fn split<'a>(bytes: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = memmem::find(bytes, mark)?;
    Some((&bytes[..at], &bytes[at + mark.len()..]))
}

fn or_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A file as nginx writes it, stored at second 1000 and fresh for `lifetime` seconds.
    pub fn cache_file(edge_key: &str, lifetime: u64, headers: &str, body: &[u8]) -> Vec<u8> {
        let mut bytes = vec![0; 336];
        bytes[EXPIRY_OFFSET..][..8].copy_from_slice(&(1000 + lifetime).to_ne_bytes());
        bytes[DATE_OFFSET..][..8].copy_from_slice(&1000u64.to_ne_bytes());
        bytes.extend(format!("\nKEY: {edge_key}\nHTTP/1.1 200 OK\r\n{headers}\r\n").bytes());
        bytes.extend(body);
        bytes
    }

    fn parsed(bytes: &[u8]) -> Option<StoredCopy> {
        parse(bytes, bytes.len() as u64, 0).map(|file| file.copy)
    }

    #[test]
    fn age_shortens_a_lifetime_that_came_from_max_age() {
        let headers = "Cache-Control: max-age=60\r\nAge: 50\r\n";
        let second = |n| Some(SystemTime::UNIX_EPOCH + Duration::from_secs(n));
        let copy = parsed(&cache_file("h/a", 60, headers, b"\r\n\r\nbody")).unwrap();
        assert_eq!(
            (copy.size, copy.expires, copy.remove_at),
            (8, second(1061), second(1010))
        );
        let overruled = parsed(&cache_file("h/a", 3600, headers, b"body")).unwrap();
        assert_eq!(overruled.remove_at, None);
    }

    #[test]
    fn damaged_file_is_no_copy_and_no_panic() {
        let whole = cache_file("h/a", 60, "Cache-Control: max-age=60\r\nAge: 1\r\n", b"");
        for end in 0..whole.len() {
            assert_eq!(parsed(&whole[..end]), None);
            let mut spoiled = whole.clone();
            spoiled[end] = 0xff;
            _ = parsed(&spoiled);
        }
    }
}

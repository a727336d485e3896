//! Values that are parsed from files, and parsed again when the files change.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

#[derive(PartialEq)]
pub struct File {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

/// Makes a value from files, and from the value that it replaces.
pub type Parse<T> = fn(&[File], Option<&T>) -> anyhow::Result<T>;

/// Changes are found by comparing bytes, which works whether a file is
/// edited, replaced or relinked.
pub struct Reloading<T> {
    parse: Parse<T>,
    current: RwLock<T>,
    files: Mutex<Vec<File>>,
    last_error: Mutex<Option<String>>,
}

impl<T: Clone> Reloading<T> {
    pub fn load(paths: Vec<PathBuf>, parse: Parse<T>) -> anyhow::Result<Self> {
        let files = read(&paths)?;
        Ok(Self {
            parse,
            current: RwLock::new(parse(&files, None)?),
            files: Mutex::new(files),
            last_error: Mutex::default(),
        })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.current.read()
    }

    pub fn current(&self) -> T {
        self.current.read().clone()
    }

    pub fn is_stale(&self) -> bool {
        self.last_error.lock().is_some()
    }

    pub fn reload(&self, what: &str) {
        let paths: Vec<PathBuf> = self
            .files
            .lock()
            .iter()
            .map(|file| file.path.clone())
            .collect();
        let result = read(&paths).and_then(|files| {
            if files != *self.files.lock() {
                let value = (self.parse)(&files, Some(&self.current()))?;
                (*self.current.write(), *self.files.lock()) = (value, files);
                tracing::info!("reloaded the {what}");
            }
            Ok(())
        });
        let error = result.err().map(|error| format!("{error:#}"));
        if let Some(error) = error.as_ref().filter(|_| error != *self.last_error.lock()) {
            tracing::error!(
                error,
                "cannot reload the {what}; the old ones stay in force"
            );
        }
        *self.last_error.lock() = error;
    }
}

fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<File>> {
    let read = |path: &Path| {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(File {
            path: path.into(),
            bytes,
        })
    };
    paths.iter().map(|path| read(path)).collect()
}

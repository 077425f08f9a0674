//! rfuzz's own small JSON files, each with a format version.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::files;

const VERSION: u32 = 1;
const RECORD_MAX: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    record: T,
}

pub fn save(directory: &Directory, name: &str, record: &impl Serialize) -> Result<()> {
    let version = VERSION;
    let mut text = serde_json::to_vec(&Versioned { version, record })?;
    text.push(b'\n');
    directory.replace(name, &text)
}

/// None if the file is absent, damaged or of another version.
pub fn load<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let text = files::bounded(path, RECORD_MAX).ok()?;
    let stored: Versioned<T> = serde_json::from_slice(&text).ok()?;
    (stored.version == VERSION).then_some(stored.record)
}

/// A path or an argument: a JSON string if it is UTF-8, else an array of bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum JsonPath {
    Text(String),
    Bytes(Vec<u8>),
}

impl JsonPath {
    pub fn new(word: impl Into<OsString>) -> Self {
        let text = word.into().into_string();
        text.map_or_else(|raw| Self::Bytes(raw.into_vec()), Self::Text)
    }

    pub fn restore<T: From<OsString>>(self) -> T {
        T::from(match self {
            Self::Text(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes),
        })
    }
}

//! Keeps what is not ours out of listings and downloads, with one warning for each object.

use std::collections::HashSet;
use std::fmt::Display;

use xxhash_rust::xxh3::xxh3_64;

use super::bucket::{Listed, PARALLEL_DOWNLOADS};
use super::format::{ObjectKind, ObjectName};
use crate::log;

/// After this many, warnings come only when the count has doubled.
const FULL_WARNINGS: usize = 16;
const MAX_KEY_CHARS: usize = 160;
/// Downloads are held in memory, so a group of them stops growing at this size.
const GROUP_BYTES: u64 = 4 << 20;

/// An object with a proper name and size.
#[derive(Clone)]
pub struct Object {
    pub name: ObjectName,
    pub size: u64,
    pub modified: u64,
}

#[derive(Default)]
pub struct ObjectFilter {
    skipped: HashSet<u64>,
}

impl ObjectFilter {
    pub fn select(&mut self, kind: ObjectKind, listing: Vec<Listed>) -> Vec<Object> {
        let admit = |listed| self.admit(kind, listed);
        listing.into_iter().filter_map(admit).collect()
    }

    fn admit(&mut self, kind: ObjectKind, listed: Listed) -> Option<Object> {
        let Listed {
            key,
            size,
            modified,
        } = listed;
        if self.skipped.contains(&xxh3_64(key.as_bytes())) {
            return None;
        }
        let limit = kind.max_bytes();
        match ObjectName::parse(kind, &key) {
            Some(name) if size <= limit => {
                return Some(Object {
                    name,
                    size,
                    modified,
                });
            }
            Some(_) => self.skip(
                &key,
                format!("its {size} bytes are over the limit of {limit}"),
            ),
            None => self.skip(&key, "that is not a name of rfuzz's"),
        }
        None
    }

    /// Warns, and leaves the object out of later listings.
    pub fn skip(&mut self, key: &str, reason: impl Display) {
        self.skipped.insert(xxh3_64(key.as_bytes()));
        let count = self.skipped.len();
        if count <= FULL_WARNINGS {
            let key: String = key.chars().take(MAX_KEY_CHARS).collect();
            log::warn(format!("rfuzz skipped {key:?} in the store: {reason}."));
        } else if count.is_power_of_two() {
            log::warn(format!(
                "rfuzz has skipped {count} objects in the store so far."
            ));
        }
    }
}

/// The names of as many of the first `objects` as are worth fetching at once.
pub fn first_group<'a>(objects: impl IntoIterator<Item = &'a Object>) -> Vec<ObjectName> {
    let mut bytes = 0;
    let has_room = |object: &&Object| {
        let before = bytes;
        bytes += object.size;
        before < GROUP_BYTES
    };
    let group = objects
        .into_iter()
        .take(4 * PARALLEL_DOWNLOADS)
        .take_while(has_room);
    group.map(|object| object.name.clone()).collect()
}

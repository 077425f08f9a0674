//! What an instance remembers of other instances and of a bucket. Damage may cost work again, but
//! whatever is recorded afterwards must hold.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use super::scratch_file;
use crate::store::{Name, layout};
use crate::sync::remote::journal::{Journal, JournalKey};
use crate::sync::seen::Seen;
use crate::sync::source::{self, Arrival, Progress};

/// A cursor, and then the name of a file in the sibling's queue.
pub fn check_cursor(bytes: &[u8]) {
    let (cursor, name) = bytes.split_at(bytes.len().min(4));
    let birth = SystemTime::UNIX_EPOCH + Duration::from_secs(1);
    let mut progress = Progress {
        first_id: source::read_cursor(&scratch_file("cursor", cursor), birth),
        ..Progress::default()
    };
    let name = OsStr::from_bytes(name);
    progress.offer_once(name.into(), Arrival::Listed);
    let is_old = Name::id_of(name).is_some_and(|id| id < progress.first_id);
    let taken = progress.ready.len() + progress.passed_over.len();
    assert_eq!(taken, usize::from(!is_old));
}

pub fn check_seen(bytes: &[u8]) {
    let path = scratch_file(layout::SEEN, bytes);
    let mut seen = Seen::load(path.clone());
    seen.insert(b"input");
    seen.save().unwrap();
    assert_eq!(Seen::load(path).hashes, seen.hashes);
}

/// The first byte says whether the rest follows a valid header.
pub fn check_journal(bytes: &[u8]) {
    let Some((has_header, body)) = bytes.split_first() else {
        return;
    };
    let path = scratch_file(layout::BUCKET_STATE, b"");
    let open = || Journal::open(path.parent().unwrap(), "s3://bucket");
    let header = (*has_header != 0).then(|| open().header);
    let content = [&header.unwrap_or_default(), body].concat();
    scratch_file(layout::BUCKET_STATE, &content);
    let mut journal = open();
    journal.record(&[JournalKey::of_file("input".as_ref())]);
    assert_eq!(open().keys, journal.keys);
}

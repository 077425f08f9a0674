//! What an output directory or an object store holds.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{SCRATCH, scratch_file};
use crate::campaign::evaluator::saved;
use crate::config::Power;
use crate::corpus::{Corpus, Entry};
use crate::status::Snapshot;
use crate::store::seeds::SeedRecord;
use crate::store::{command, envelope, layout, names, plot, records, stats};
use crate::sync::remote::format::{self, ObjectKind, ObjectName};
use crate::sync::remote::record::HostRecord;
use crate::triage::signature::Signature;
use crate::workers::channel::WorkerReport;

pub fn check_stats(text: &str) {
    if let Some(status) = stats::parse(text) {
        let written = stats::render(&status, text);
        assert!(!written.contains(['"', '$', '`', '\\', '\x1b']));
        assert_eq!(
            stats::parse(&written).unwrap().runs.total,
            status.runs.total
        );
    }
}

pub fn check_plot(text: &str) {
    let rows = plot::parse(text).len();
    assert_eq!(plot::parse(&plot::normalise(text)).len(), rows);
}

pub fn check_name(name: &[u8]) {
    let name = OsStr::from_bytes(name);
    let parsed = names::Name::parse(name);
    let style = names::NameStyle {
        portable: parsed.new_edge,
        extension: parsed.stage.map(Into::into),
    };
    let id = parsed.id.unwrap_or(0);
    let renamed = style.entry(id, &names::Origin::Seed { name }, names::NameSuffix::Plain);
    assert!(renamed.len() <= 255 && !renamed.as_bytes().contains(&b'/'));
    let reread = names::Name::parse(&renamed);
    assert!(reread.id == Some(id) && reread.seed.is_some());
}

pub fn check_envelope(bytes: &[u8]) {
    if let Ok(opened) = envelope::Envelope::open(bytes) {
        assert_eq!(opened.seal(), bytes);
    }
    let (target, content) = (bytes.len() as u64, bytes);
    let envelope = envelope::Envelope { target, content };
    assert_eq!(envelope::Envelope::open(&envelope.seal()), Ok(envelope));
}

/// What the envelope holds.
pub fn check_state(bytes: &[u8]) {
    let Some((state, _)) = saved::decode(bytes) else {
        return;
    };
    let map_len = state.virgin.len().next_multiple_of(crate::coverage::BLOCK);
    let mut corpus = Corpus::new(map_len, Power::Explore);
    if corpus.restore(state.corpus.into_owned()) {
        corpus.add(Entry::default(), &vec![1; map_len]);
        corpus.cull();
    }
}

/// The three files that tell how the target was run, with a NUL between them.
pub fn check_command(bytes: &[u8]) {
    let mut contents = bytes.splitn(3, |byte| *byte == 0);
    for name in [layout::CMDLINE, layout::SETUP, layout::TARGET] {
        scratch_file(name, contents.next().unwrap_or_default());
    }
    command::load(SCRATCH.as_ref());
}

pub fn check_json(bytes: &[u8]) {
    let _ = serde_json::from_slice::<WorkerReport>(bytes);
    let _ = serde_json::from_slice::<Signature>(bytes);
    let file = scratch_file("record.json", bytes);
    records::load::<SeedRecord>(&file);
    let host = serde_json::from_slice::<HostRecord>(bytes).ok();
    let host = host.map(|record| record.to_snapshot("host", 1, true));
    for snapshot in host.into_iter().chain(records::load::<Snapshot>(&file)) {
        let instances = [snapshot.clone(), snapshot];
        crate::tools::status::describe(&instances, "");
        crate::ui::json::status_line(&instances);
    }
}

pub fn check_bucket_object(body: &[u8], key: &str) {
    if let Ok(inputs) = format::unpack(body) {
        assert_eq!(format::pack(inputs), body);
    }
    for kind in [ObjectKind::Queue, ObjectKind::Hosts] {
        ObjectName::parse(kind, key);
    }
}

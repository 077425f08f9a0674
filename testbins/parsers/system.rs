//! What the kernel and a running target say.

use std::ptr::NonNull;

use super::scratch_file;
use crate::feedback::{MAX_FEEDBACKS, MapLayout};
use crate::shared_bytes::SharedBytes;
use crate::target::affinity::{load, topology};
use crate::target::{Cgroup, channel, cmplog, handshake, procfs};
use crate::triage::evidence::Evidence;
use crate::triage::fault::Fault;
use crate::triage::process_tree::TraceEnd;
use crate::triage::stack::memory::Mapping;
use crate::triage::tracer::Trace;
use crate::triage::{readable_name, watch};

impl handshake::Wire for &[u8] {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), channel::Silence> {
        std::io::Read::read_exact(self, buffer).map_err(|_| channel::Silence::Closed)
    }

    fn send(&mut self, _: u32) -> Result<(), channel::Silence> {
        Ok(())
    }
}

pub fn check_handshake(greeting: &[u8]) {
    if let Ok(hello) = handshake::greet(&mut { greeting }) {
        assert!(hello.dictionary.concat().len() < greeting.len());
    }
}

pub fn check_logged_compare(bytes: &[u8]) {
    (bytes.first_chunk()).map(crate::target::accel::ring::decode_compare);
}

/// Sanitizer reports, panics, tracebacks and the messages of the C library.
pub fn check_stderr(stderr: &str) {
    let trace = Trace {
        end: TraceEnd::Signal(libc::SIGABRT),
        caught: None,
        observations: Default::default(),
        stderr: stderr.into(),
    };
    let mut evidence = Evidence::of(&trace, Default::default()).unwrap();
    // No file is opened by a name that the input chose.
    for address in (evidence.stack.iter_mut()).chain(&mut evidence.report.release) {
        address.module = "absent".into();
    }
    let fault = Fault::of(evidence, &mut Default::default(), 2);
    assert!(!fault.kind.is_empty() && fault.signature.matches(&fault.signature));
    readable_name(stderr);
}

/// `/proc/self/cgroup`, `mountinfo` and then the group's files, with a NUL between them.
pub fn check_cgroup(text: &str) {
    let mut contents = text.split('\0');
    let mut next = || contents.next().unwrap_or_default();
    let (memberships, mounts) = (next(), next());
    for name in ["cpu.max", "memory.max", "memory.oom.group", "memory.stat"] {
        scratch_file(name, next().as_bytes());
    }
    let group = Cgroup::read(memberships, mounts);
    group.is_endangered_by(u64::MAX);
    group.cache_allowance(2);
}

/// The CmpLog segment, in each layout: a site's header, and then its row.
pub fn check_compare_row(bytes: &[u8]) {
    for layout in [&cmplog::FROM_4_00, &cmplog::FROM_4_20, &cmplog::FROM_4_22] {
        let Some((header, rest)) = bytes.split_at_checked(layout.header_len) else {
            return;
        };
        let (mut row, mut compares) = (rest.to_vec(), Vec::new());
        row.resize(layout.row_len, 0);
        let header = layout.header(header);
        for has_ids in [false, true] {
            layout.read_row(0, &header, &row, has_ids, &mut compares);
        }
        assert!(compares.len() <= 2 * header.hits);
    }
}

/// The size and the options that a target announces, and then the end of its map.
pub fn check_map(bytes: &[u8]) {
    const MAX_SIZE: u32 = 1 << 18;
    let Some((&[size, options], content)) = (bytes.as_chunks().0).split_first_chunk() else {
        return;
    };
    let size = (u32::from_le_bytes(size) % MAX_SIZE) as usize;
    let layout = MapLayout::new(MAX_FEEDBACKS, size, u32::from_le_bytes(options));
    let (mut map, mut values) = (vec![0u8; size], Vec::new());
    for (byte, value) in map.iter_mut().rev().zip(content.as_flattened()) {
        *byte = *value;
    }
    // SAFETY: `map` outlives the call, and is not used during it.
    let shared = unsafe { SharedBytes::new(NonNull::from(&mut map[..]).cast(), size) };
    layout.take_slots(shared, &mut values);
    assert_eq!(values.len(), layout.slots());
    assert!(map[layout.edges..].iter().all(|&byte| byte == 0));
}

/// A file in `/proc` or `/sys`, or a line of one.
pub fn check_kernel_file(line: &str) {
    let stat = procfs::Stat(line.into());
    let _ = (stat.state(), stat.times());
    procfs::Status(line.into()).number::<u64>("VmRSS");
    Mapping::parse(line.as_bytes());
    watch::parse_system_call(line);
    load::parse_core(line);
    topology::parse_list(line);
}

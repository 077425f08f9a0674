//! What the kernel and a running target say.

use super::scratch_file;
use crate::target::affinity::{load, topology};
use crate::target::{Cgroup, channel, handshake};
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

/// A line of a file in `/proc` or `/sys`.
pub fn check_kernel_file(line: &str) {
    Mapping::parse(line.as_bytes());
    watch::parse_system_call(line);
    load::parse_core(line);
    topology::parse_list(line);
}

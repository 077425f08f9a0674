//! The binaries mapped into a process: where their code was linked, and their unwinding tables.

use std::collections::HashMap;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};

use object::{Object, ObjectSection, ObjectSegment};

use super::memory::{Mapping, Memory, VDSO};

/// A range of the file, and the address at which it was linked.
#[derive(Clone, Default)]
pub struct Extent {
    bytes: Range<u64>,
    pub address: u64,
}

impl Extent {
    fn new((start, len): (u64, u64), address: u64) -> Self {
        Self {
            bytes: start..start.saturating_add(len),
            address,
        }
    }
}

pub struct Module {
    pub path: PathBuf,
    file: Box<dyn Deref<Target = [u8]>>,
    segments: Vec<Extent>,
    pub eh_frame: Extent,
    pub eh_frame_hdr: Extent,
    pub debug_frame: Extent,
}

impl Module {
    fn open(path: &Path, mapping: &Mapping, memory: &Memory) -> Option<Self> {
        let file: Box<dyn Deref<Target = [u8]>> = if path == Path::new(VDSO) {
            Box::new(memory.bytes(mapping.range.clone())?)
        } else {
            Box::new(crate::mapped::map(path)?)
        };
        let elf = object::File::parse(&**file).ok()?;
        let section = |name| {
            let section = elf.section_by_name(name);
            let extent =
                section.and_then(|found| Some(Extent::new(found.file_range()?, found.address())));
            extent.unwrap_or_default()
        };
        let segments = elf
            .segments()
            .map(|segment| Extent::new(segment.file_range(), segment.address()));
        Some(Self {
            path: path.into(),
            segments: segments.collect(),
            eh_frame: section(".eh_frame"),
            eh_frame_hdr: section(".eh_frame_hdr"),
            debug_frame: section(".debug_frame"),
            file,
        })
    }

    pub fn bytes(&self, extent: &Extent) -> &[u8] {
        let range = extent.bytes.start as usize..extent.bytes.end as usize;
        self.file.get(range).unwrap_or_default()
    }

    fn linked_address(&self, file_offset: u64) -> Option<u64> {
        let segment = self
            .segments
            .iter()
            .find(|segment| segment.bytes.contains(&file_offset))?;
        segment
            .address
            .checked_add(file_offset - segment.bytes.start)
    }
}

#[derive(Default)]
pub struct Modules(HashMap<PathBuf, Option<Module>>);

impl Modules {
    /// The module that holds `instruction`, and the instruction's linked address.
    pub fn locate(&mut self, memory: &Memory, instruction: u64) -> Option<(&Module, u64)> {
        let mapping = memory.mapping(instruction)?;
        let path = mapping.path.as_ref()?;
        let module = self
            .0
            .entry(path.clone())
            .or_insert_with(|| Module::open(path, mapping, memory))
            .as_ref()?;
        let file_offset = instruction - mapping.range.start + mapping.file_offset;
        Some((module, module.linked_address(file_offset)?))
    }
}

//! Addresses to functions, files and lines, by DWARF where there is any and else by symbol table.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use serde::Serialize;

use super::stack::Address;
use super::{binary, runtime};

/// One function of a stack. Its fields are those of `rfuzz triage --json`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    pub offset: Option<u64>,
    /// Shares its place on the stack with the frame after it.
    #[serde(skip)]
    pub is_inlined: bool,
}

impl Frame {
    /// The source line, or failing that the instruction.
    pub fn place(&self) -> String {
        match (&self.file, self.line, &self.module, self.offset) {
            (Some(file), Some(line), ..) => format!("{file}:{line}"),
            (.., Some(module), Some(offset)) => format!("{module}+{offset:#x}"),
            _ => "?".into(),
        }
    }
}

/// `parse (parser.c:12)`.
impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place();
        let place = place.rsplit('/').next().unwrap_or_default();
        match &self.function {
            Some(function) => write!(out, "{function} ({place})"),
            None => out.write_str(place),
        }
    }
}

#[derive(Default)]
pub struct Symbols {
    loaders: HashMap<PathBuf, Option<Loader>>,
}

impl Symbols {
    pub fn resolve(&mut self, stack: &[Address]) -> Vec<Frame> {
        stack
            .iter()
            .flat_map(|address| self.frames_at(address))
            .collect()
    }

    /// Innermost first: inlining puts several functions at one address.
    fn frames_at(&mut self, Address { module, offset }: &Address) -> Vec<Frame> {
        let mut bare = Frame {
            module: Some(module.to_string_lossy().into_owned()),
            offset: Some(*offset),
            ..Frame::default()
        };
        let Some(loader) = self
            .loaders
            .entry(module.clone())
            .or_insert_with(|| load(module))
        else {
            return vec![bare];
        };
        bare.function = loader.find_symbol(*offset).map(readable);
        let mut frames = Vec::new();
        let mut described = loader.find_frames(*offset).ok();
        while let Some(Ok(Some(found))) = described.as_mut().map(addr2line::FrameIter::next) {
            let name = found
                .function
                .as_ref()
                .and_then(|name| name.raw_name().ok());
            let location = found.location.as_ref();
            frames.push(Frame {
                function: name
                    .as_deref()
                    .map(readable)
                    .or_else(|| bare.function.clone()),
                file: location.and_then(|at| at.file).map(tidy),
                line: location.and_then(|at| at.line).filter(|line| *line > 0),
                is_inlined: true,
                ..bare.clone()
            });
        }
        match frames.last_mut() {
            Some(outermost) => outermost.is_inlined = false,
            None => frames.push(bare),
        }
        frames
    }
}

/// The debug files of system libraries are large, and their frames are passed over anyway.
fn load(module: &Path) -> Option<Loader> {
    let separate = binary::debug_file(module).filter(|_| !runtime::is_library(module));
    Loader::new(separate.as_deref().unwrap_or(module)).ok()
}

pub fn readable(symbol: &str) -> String {
    // Otherwise a C function called `f` would be taken for the type `float`.
    let name = if symbol.starts_with("_Z") || symbol.starts_with("_R") {
        addr2line::demangle_auto(Cow::Borrowed(symbol), None)
    } else {
        Cow::Borrowed(symbol)
    };
    // gcc's copies of a function, such as `parse.cold`, are the same function.
    let is_plain = !name.contains([':', '(']);
    let end = name.find(if is_plain { "." } else { " [clone" });
    name[..end.unwrap_or(name.len())].into()
}

fn tidy(file: &str) -> String {
    let path: PathBuf = Path::new(file).components().collect();
    path.to_string_lossy().into_owned()
}

//! Addresses to functions, files and lines, by DWARF where there is any and else by symbol table.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use addr2line::Loader;

use super::code::Image;
use super::frame::Frame;
use super::stack::Address;
use super::{binary, runtime};

#[derive(Default)]
pub struct Symbols {
    loaders: HashMap<PathBuf, Option<ModuleSymbols>>,
}

struct ModuleSymbols {
    loader: Loader,
    /// Of the file that `loader` reads.
    image: Option<Image>,
    interceptors: Range<u64>,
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
        let Some(ModuleSymbols {
            loader,
            image,
            interceptors,
        }) = self
            .loaders
            .entry(module.clone())
            .or_insert_with(|| load(module))
        else {
            return vec![bare];
        };
        // In a stripped file the nearest symbol is that of some other function.
        let is_named = |image: &Image| image.names_at(*offset).next().is_some();
        if image.as_ref().is_none_or(is_named) {
            bare.function = loader.find_symbol(*offset).map(readable);
        } else {
            let function = image.as_ref().and_then(|image| image.function_at(*offset));
            bare.entry = function.map(|function| function.start);
        }
        bare.is_interceptor = interceptors.contains(offset);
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
fn load(module: &Path) -> Option<ModuleSymbols> {
    let is_own = !runtime::is_library(module);
    let separate = is_own.then(|| binary::debug_file(module)).flatten();
    let path = separate.as_deref().unwrap_or(module);
    let image = Image::open(path);
    Some(ModuleSymbols {
        loader: Loader::new(path).ok()?,
        interceptors: image
            .as_ref()
            .and_then(runtime::interceptors)
            .unwrap_or_default(),
        image,
    })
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

//! The lines and functions of the source that each block stands for.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::path::PathBuf;

use super::binary::CodeModule;
use super::binary::debug_info::{FunctionScope, SourceLine};
use super::block_graph::BlockGraph;
use super::paths::PathRules;
use super::rewrite::EntryLayout;
use crate::triage::readable_name;

pub struct SourceFunction {
    pub name: String,
    pub symbol: String,
    pub module: usize,
    pub line: Option<SourceLine>,
    /// Indices into [`SourceMap::lines`], without those of what is inlined into it.
    pub lines: Vec<u32>,
    /// The line of its prologue, which inlined copies have no code for.
    pub opening: Option<u32>,
    pub bytes: u64,
}

/// A line, and the function that it is in. Both are indices into the [`SourceMap`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourcePlace {
    pub line: Option<u32>,
    pub function: Option<u32>,
    /// The outermost call, if the function is inlined.
    pub inlined_at: Option<u32>,
}

/// Empty for a block that has no counter.
#[derive(Default)]
pub struct BlockSource {
    pub is_counted: bool,
    pub lines: Vec<u32>,
    pub functions: Vec<u32>,
    /// From each address on, the innermost frame that is in a reported file.
    pub places: Vec<(u64, SourcePlace)>,
}

impl BlockSource {
    pub fn place_at(&self, address: u64) -> SourcePlace {
        let earlier = self.places.iter().rfind(|(start, _)| *start <= address);
        let bare = SourcePlace {
            function: self.functions.last().copied(),
            ..SourcePlace::default()
        };
        earlier.or(self.places.first()).map_or(bare, |it| it.1)
    }
}

#[derive(Default)]
pub struct SourceMap {
    pub files: Vec<PathBuf>,
    pub lines: Vec<SourceLine>,
    pub functions: Vec<SourceFunction>,
    pub blocks: Vec<BlockSource>,
}

impl SourceMap {
    pub fn new(graph: &BlockGraph, rules: &PathRules) -> Self {
        let mut builder = MapBuilder {
            map: Self::default(),
            rules,
            files: HashMap::new(),
            lines: HashMap::new(),
            functions: HashMap::new(),
            module_files: Vec::new(),
        };
        for (index, module) in graph.modules.iter().enumerate() {
            builder.add_module(index, module);
        }
        for function in &mut builder.map.functions {
            sort_distinct(&mut function.lines);
        }
        builder.map
    }
}

fn sort_distinct(numbers: &mut Vec<u32>) {
    numbers.sort_unstable();
    numbers.dedup();
}

/// The index of `key`'s item, which is added if it is new.
fn intern<K: Hash + Eq, T>(
    indices: &mut HashMap<K, u32>,
    items: &mut Vec<T>,
    key: K,
    make: impl FnOnce(&K) -> T,
) -> u32 {
    *indices.entry(key).or_insert_with_key(|key| {
        items.push(make(key));
        items.len() as u32 - 1
    })
}

struct MapBuilder<'a> {
    map: SourceMap,
    rules: &'a PathRules,
    files: HashMap<PathBuf, u32>,
    lines: HashMap<SourceLine, u32>,
    /// Copies of a function, inlined or in other modules, are one.
    functions: HashMap<(String, Option<SourceLine>), u32>,
    /// Our index for each file of the current module, unless it is left out.
    module_files: Vec<Option<u32>>,
}

/// A scope, and our index for its function unless that is left out.
type Frame<'a> = (&'a FunctionScope, Option<u32>);

impl MapBuilder<'_> {
    fn add_module(&mut self, index: usize, module: &CodeModule) {
        let debug = &module.debug;
        let files = debug.files.iter().map(|built_as| {
            let path = self.rules.admit(built_as)?;
            Some(intern(
                &mut self.files,
                &mut self.map.files,
                path,
                Clone::clone,
            ))
        });
        self.module_files = files.collect();

        let mut declared = vec![None; debug.functions.len()];
        let mut frames: Vec<Vec<Frame>> = vec![Vec::new(); module.blocks.len()];
        for scope in &debug.scopes {
            for block in module.blocks_in(&scope.range) {
                let function = *declared[scope.function as usize].get_or_insert_with(|| {
                    let declaration = &debug.functions[scope.function as usize];
                    self.function(index, &declaration.name, Some(declaration.line?))
                });
                frames[block].push((scope, function));
            }
        }
        for (symbol, range) in &module.functions {
            let symbol = &module.elf.functions[*symbol];
            if symbol.is_runtime {
                self.map
                    .blocks
                    .extend(range.clone().map(|_| BlockSource::default()));
                continue;
            }
            // With no entry in DWARF, as under -gsplit-dwarf, a function is known by its symbol.
            let whole = FunctionScope {
                range: symbol.range.clone(),
                function: 0,
                inlined_at: None,
            };
            let by_symbol = frames[range.start].is_empty().then(|| {
                let first_row = debug.rows_in(&symbol.range).first();
                (
                    &whole,
                    self.function(index, &symbol.name, first_row.map(|row| row.line)),
                )
            });
            let blocks = &module.blocks[range.clone()];
            let uncounted = EntryLayout::of(blocks).uncounted;
            for (number, (block, own)) in blocks.iter().zip(&frames[range.clone()]).enumerate() {
                let frames = if own.is_empty() {
                    by_symbol.as_slice()
                } else {
                    own
                };
                let source = match block.is_padding || uncounted.binary_search(&number).is_ok() {
                    true => BlockSource::default(),
                    false => self.block(module, &block.range, frames),
                };
                self.map.blocks.push(source);
            }
            if !symbol.name.contains(".cold") {
                let outermost = frames[range.start].first().or(by_symbol.as_ref());
                self.note_opening(module, &symbol.range, outermost.and_then(|it| it.1));
            }
        }
    }

    fn block(&mut self, module: &CodeModule, range: &Range<u64>, frames: &[Frame]) -> BlockSource {
        let mut source = BlockSource {
            is_counted: true,
            ..BlockSource::default()
        };
        for (scope, function) in frames {
            let Some(function) = *function else { continue };
            let bytes = scope.range.end.min(range.end) - scope.range.start.max(range.start);
            self.map.functions[function as usize].bytes += bytes;
            if !source.functions.contains(&function) {
                source.functions.push(function);
            }
        }
        for row in module.debug.rows_in(range) {
            let address = row.range.start.max(range.start);
            let (mut line, mut innermost) = (Some(row.line), None);
            let mut frames = frames
                .iter()
                .rev()
                .filter(|it| it.0.range.contains(&address));
            while let Some(own) = line {
                let frame = frames.next();
                line = frame.and_then(|(scope, _)| scope.inlined_at);
                let Some(own) = self.admit(own) else { continue };
                let own = intern(&mut self.lines, &mut self.map.lines, own, Clone::clone);
                let function = frame.and_then(|(_, function)| *function);
                match &mut innermost {
                    Some(SourcePlace { inlined_at, .. }) => *inlined_at = Some(own),
                    None => {
                        innermost = Some(SourcePlace {
                            line: Some(own),
                            function,
                            inlined_at: None,
                        })
                    }
                }
                source.lines.push(own);
                if let Some(function) = function {
                    self.map.functions[function as usize].lines.push(own);
                }
            }
            source
                .places
                .extend(innermost.map(|place| (address, place)));
        }
        source.places.dedup_by_key(|(_, place)| *place);
        sort_distinct(&mut source.lines);
        source
    }

    fn note_opening(&mut self, module: &CodeModule, code: &Range<u64>, function: Option<u32>) {
        let line = module
            .debug
            .rows_in(code)
            .first()
            .filter(|row| row.range.start == code.start);
        let line = line.and_then(|row| self.lines.get(&self.admit(row.line)?));
        if let Some((function, line)) = function.zip(line) {
            self.map.functions[function as usize].opening = Some(*line);
        }
    }

    fn admit(&self, SourceLine { file, line }: SourceLine) -> Option<SourceLine> {
        let file = self.module_files[file as usize]?;
        Some(SourceLine { file, line })
    }

    fn function(&mut self, module: usize, symbol: &str, line: Option<SourceLine>) -> Option<u32> {
        let line = match line {
            Some(line) => Some(self.admit(line)?),
            None => None,
        };
        let name = readable_name(symbol);
        if line.is_none() && !self.rules.admits_name(&name) {
            return None;
        }
        let make = |(name, line): &(String, _)| SourceFunction {
            name: name.clone(),
            symbol: symbol.into(),
            module,
            line: *line,
            lines: Vec::new(),
            opening: None,
            bytes: 0,
        };
        Some(intern(
            &mut self.functions,
            &mut self.map.functions,
            (name, line),
            make,
        ))
    }
}

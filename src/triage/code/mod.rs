//! What the target's machine code says about a stack, with no need for names or debug information.
//!
//! An [`Image`] is one file, and a [`FlowGraph`] one function in it. `flow` follows values along a
//! path through that, and `verdict` tells from them whether the function or its caller is at fault.

mod flow;
mod graph;
mod image;
mod sources;
mod verdict;

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use iced_x86::{InstructionInfoFactory, OpKind};

use graph::FlowGraph;
use image::Callee;
pub use image::Image;
use verdict::Activation;
pub use verdict::{CallerFault, Failure};

use super::stack::Address;

/// How many functions are searched for a way back into a function, or for a chain of tail calls.
const SEARCHED_FUNCTIONS: usize = 24;

/// Reads each file and each function once.
#[derive(Default)]
pub struct CodeReader {
    images: HashMap<PathBuf, Option<Rc<Image>>>,
    graphs: HashMap<Address, Rc<FlowGraph>>,
}

/// The function that holds an address of a stack.
pub struct Routine {
    image: Rc<Image>,
    graph: Rc<FlowGraph>,
    site: Address,
    /// Its caller names it, and does not call it through a pointer.
    pub is_called_directly: bool,
}

impl CodeReader {
    pub fn image(&mut self, module: &Path) -> Option<Rc<Image>> {
        let image = self.images.entry(module.into());
        image
            .or_insert_with(|| Image::open(module).map(Rc::new))
            .clone()
    }

    fn graph(&mut self, entry: Address) -> Option<Rc<FlowGraph>> {
        let image = self.image(&entry.module)?;
        let graph = self.graphs.entry(entry);
        let graph = graph.or_insert_with_key(|entry| Rc::new(FlowGraph::of(&image, entry.offset)));
        Some(Rc::clone(graph))
    }

    /// The call in `caller` tells where the function begins, even if `site` is in a cold part.
    pub fn routine(&mut self, site: &Address, caller: Option<&Address>) -> Option<Routine> {
        let image = self.image(&site.module)?;
        let holds_site = |graph: &Rc<FlowGraph>| graph.node_at(site.offset).is_some();
        let called = caller.and_then(|caller| self.called_from(caller, &site.module));
        let called = called.filter(holds_site);
        let is_called_directly = called.is_some();
        let graph = match called {
            Some(graph) => graph,
            None => self.graph(site.at(image.function_at(site.offset)?.start))?,
        };
        holds_site(&graph).then(|| Routine {
            image,
            graph,
            site: site.clone(),
            is_called_directly,
        })
    }

    /// An imported function is looked for in `exporter`.
    fn called_from(&mut self, call: &Address, exporter: &Path) -> Option<Rc<FlowGraph>> {
        let routine = self.routine(call, None)?;
        let entry = match routine.graph.node_at(call.offset)?.callee.as_ref()? {
            Callee::Local(entry) if call.module == exporter => *entry,
            Callee::Imported(name) => self.image(exporter)?.address_of(name)?,
            _ => return None,
        };
        self.graph(Address {
            module: exporter.into(),
            offset: entry,
        })
    }

    /// The jumps by which the function that `call` called went on to `site`, innermost first. Such
    /// functions leave no frame. Nothing is guessed where there are several ways.
    pub fn tail_calls(&mut self, site: &Address, call: &Address) -> Vec<Address> {
        let first = self.called_from(call, &call.module);
        let mut waiting = VecDeque::from_iter(first.map(|graph| (graph, Vec::new())));
        let mut ways = Vec::new();
        for _ in 0..SEARCHED_FUNCTIONS {
            let Some((graph, jumps)) = waiting.pop_front() else {
                break;
            };
            if site.module == call.module && graph.node_at(site.offset).is_some() {
                ways.push(jumps);
                continue;
            }
            for node in graph.nodes().filter(|node| node.is_tail_call()) {
                let jumps = [&[call.at(node.instruction.ip())], &jumps[..]].concat();
                match node.callee {
                    Some(Callee::Local(entry)) => {
                        waiting.extend(self.graph(call.at(entry)).map(|graph| (graph, jumps)));
                    }
                    Some(Callee::Imported(_)) if site.module != call.module => ways.push(jumps),
                    _ => {}
                }
            }
        }
        <[_; 1]>::try_from(ways).map_or(Vec::new(), |[only]| only)
    }

    /// Whether the function calls itself, directly or through a few others.
    pub fn is_recursive(&mut self, routine: &Routine) -> bool {
        let (mut waiting, mut seen) = (VecDeque::from([routine.graph.entry]), HashSet::new());
        for _ in 0..SEARCHED_FUNCTIONS {
            let next = waiting.pop_front().map(|entry| routine.site.at(entry));
            let Some(graph) = next.and_then(|entry| self.graph(entry)) else {
                break;
            };
            // Reporting an error may lead anywhere.
            for node in graph.nodes().filter(|node| !node.is_dead_end()) {
                match node.callee {
                    Some(Callee::Local(entry)) if entry == routine.graph.entry => return true,
                    Some(Callee::Local(entry)) if seen.insert(entry) => waiting.push_back(entry),
                    _ => {}
                }
            }
        }
        false
    }

    /// Whether the instruction at `site` writes to memory.
    pub fn writes(&mut self, site: &Address) -> Option<bool> {
        let image = self.image(&site.module)?;
        let instruction = (image.instructions(site.offset..u64::MAX)).next()?;
        let mut decoder = InstructionInfoFactory::new();
        let mut accesses = decoder.info(&instruction).used_memory().iter();
        Some(accesses.any(|used| flow::is_written(used.access())))
    }
}

impl Routine {
    /// None if this function is at fault. For one that is inlined in it, `inlined` tells its
    /// instructions from the rest.
    pub fn judge(
        &self,
        failure: &Failure,
        inlined: Option<&dyn Fn(u64) -> bool>,
    ) -> Option<CallerFault> {
        let activation = Activation {
            image: &self.image,
            graph: &self.graph,
            site: self.graph.node_at(self.site.offset)?,
            inlined,
        };
        activation.judge(failure)
    }

    pub fn has_one_caller(&self) -> bool {
        self.is_called_directly && self.image.has_one_caller(self.graph.entry)
    }

    pub fn never_returns(&self) -> bool {
        self.graph.path_out(self.graph.entry, None).is_none()
    }

    /// The string constants that the function uses.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.constants().filter_map(|at| self.image.text_at(at))
    }

    /// Whether the function uses Rust's record of this source position: a file name as pointer and
    /// length, then the line and the column.
    pub fn uses_location(&self, line: u32, column: u32) -> bool {
        let position = [line.to_le_bytes(), column.to_le_bytes()].concat();
        let name_size = 2 * self.image.word_size();
        let mut records = self.constants().map(|at| at.wrapping_add(name_size));
        records.any(|at| self.image.bytes_at(at).starts_with(&position))
    }

    fn constants(&self) -> impl Iterator<Item = u64> {
        self.graph.nodes().filter_map(|node| {
            let instruction = &node.instruction;
            match instruction.op1_kind() {
                OpKind::Memory if instruction.is_ip_rel_memory_operand() => {
                    Some(instruction.ip_rel_memory_address())
                }
                OpKind::Immediate32 => {
                    (Some(instruction.immediate(1))).filter(|number| *number >= flow::LOWEST_GLOBAL)
                }
                _ => None,
            }
        })
    }
}

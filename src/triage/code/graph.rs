//! The instructions of one function, and the ways in which control passes between them.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind};

use super::image::{Callee, Image};

/// Bounds the work on a malformed file. Large interpreters have a tenth of this.
const MAX_INSTRUCTIONS: usize = 1 << 20;
/// How much of a function that cannot be followed from its entry is looked at.
const PARTIAL_PATH: usize = 400;
/// Parts of the names of runtime functions that end the process or unwind.
const STOPS: [&str; 9] = [
    "__assert",
    "__cxa_throw",
    "__cxa_rethrow",
    "__throw_",
    "_ZSt9terminate",
    "_Unwind_Resume",
    "__stack_chk_fail",
    "__asan_report_",
    "longjmp",
];
const EXITS: [&str; 7] = [
    "abort",
    "exit",
    "_exit",
    "_Exit",
    "quick_exit",
    "err",
    "errx",
];

pub struct FlowNode {
    pub instruction: Instruction,
    /// Of a call, or of a jump that leaves the function.
    pub callee: Option<Callee>,
    next: Vec<u64>,
    /// Returns, or jumps where we cannot follow.
    leaves: bool,
}

impl FlowNode {
    pub fn is_tail_call(&self) -> bool {
        self.callee.is_some() && !is_call(&self.instruction)
    }

    /// Control never gets past it.
    pub fn is_dead_end(&self) -> bool {
        self.next.is_empty() && !self.leaves
    }
}

pub struct FlowGraph {
    pub entry: u64,
    nodes: BTreeMap<u64, FlowNode>,
    previous: HashMap<u64, Vec<u64>>,
}

impl FlowGraph {
    /// The function that starts at `entry`, with the cold parts that the compiler moved out of it.
    pub fn of(image: &Image, entry: u64) -> Self {
        let mut graph = Self {
            entry,
            nodes: BTreeMap::new(),
            previous: HashMap::new(),
        };
        let (mut waiting, mut seen) = (vec![entry], HashSet::new());
        let mut returning = HashMap::new();
        while let Some(address) = waiting.pop() {
            if let Some(part) = image
                .function_at(address)
                .filter(|it| seen.insert(it.start))
            {
                waiting.extend(graph.add_part(image, part, &mut returning));
            }
        }
        for (address, node) in &graph.nodes {
            for next in &node.next {
                graph.previous.entry(*next).or_default().push(*address);
            }
        }
        graph
    }

    /// Returns the addresses in other parts to which this one jumps.
    fn add_part(
        &mut self,
        image: &Image,
        part: Range<u64>,
        returning: &mut HashMap<u64, bool>,
    ) -> Vec<u64> {
        let mut elsewhere = Vec::new();
        // Rust loads a function's address and calls the register.
        let mut loaded = HashMap::new();
        let room = MAX_INSTRUCTIONS.saturating_sub(self.nodes.len());
        for instruction in image.instructions(part.clone()).take(room) {
            let target = instruction.near_branch_target();
            let callee = || match instruction.op0_kind() {
                OpKind::Register => {
                    (loaded.get(&instruction.op0_register()).cloned()).unwrap_or(Callee::Unknown)
                }
                _ => image.callee_of(&instruction),
            };
            let following = Some(instruction.next_ip()).filter(|next| part.contains(next));
            let is_inside = || match callee() {
                Callee::Local(_) if part.contains(&target) => true,
                Callee::Local(to) => image.function_at(to).is_some_and(|it| it.start != to),
                _ => false,
            };
            let (next, callee, leaves) = match instruction.flow_control() {
                FlowControl::ConditionalBranch => ([following, Some(target)], None, false),
                FlowControl::UnconditionalBranch if is_inside() => {
                    ([None, Some(target)], None, false)
                }
                FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => {
                    let callee = callee();
                    let leaves = may_return(image, &callee, returning);
                    ([None; 2], Some(callee), leaves)
                }
                _ if is_call(&instruction) => {
                    let callee = callee();
                    let after = following.filter(|_| may_return(image, &callee, returning));
                    ([after, None], Some(callee), false)
                }
                FlowControl::Return => ([None; 2], None, true),
                FlowControl::Exception => ([None; 2], None, false),
                _ => ([following, None], None, false),
            };
            if instruction.op0_kind() == OpKind::Register && callee.is_none() {
                loaded.insert(instruction.op0_register(), address_in(image, &instruction));
            }
            elsewhere.extend(next[1].filter(|to| !part.contains(to)));
            let node = FlowNode {
                instruction,
                callee,
                next: next.into_iter().flatten().collect(),
                leaves,
            };
            self.nodes.insert(instruction.ip(), node);
        }
        elsewhere
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &FlowNode> {
        self.nodes.values()
    }

    /// The instruction of which `address` is any byte.
    pub fn node_at(&self, address: u64) -> Option<&FlowNode> {
        let (_, node) = self.nodes.range(..=address).next_back()?;
        (address < node.instruction.next_ip()).then_some(node)
    }

    /// The shortest way to `site`, which is last. It starts at the entry, unless a jump table or
    /// an exception leads there.
    pub fn path_to(&self, site: u64) -> Vec<&FlowNode> {
        let previous = |address| self.previous.get(&address).map_or(&[][..], |it| it);
        let path = search(site, previous, |address| address == self.entry);
        let partial = || {
            let mut path = search(site, previous, |address| previous(address).is_empty())?;
            path.drain(..path.len().saturating_sub(PARTIAL_PATH));
            Some(path)
        };
        self.nodes_of(path.or_else(partial).unwrap_or_else(|| vec![site]))
    }

    /// The shortest way from `start` out of the function that does not pass `avoided`.
    pub fn path_out(&self, start: u64, avoided: Option<u64>) -> Option<Vec<&FlowNode>> {
        let node = |address| (self.nodes.get(&address)).filter(|_| Some(address) != avoided);
        let next = |address| node(address).map_or(&[][..], |it| &it.next);
        let mut path = search(start, next, |at| node(at).is_some_and(|it| it.leaves))?;
        path.reverse();
        Some(self.nodes_of(path))
    }

    /// Whether the branch could have led out of the function, had it not gone on to `taken`.
    pub fn could_avoid(&self, branch: &FlowNode, taken: u64, site: u64) -> bool {
        let mut others = branch.next.iter().filter(|next| **next != taken);
        others.any(|other| self.path_out(*other, Some(site)).is_some())
    }

    fn nodes_of(&self, path: Vec<u64>) -> Vec<&FlowNode> {
        path.iter().filter_map(|at| self.nodes.get(at)).collect()
    }
}

/// Breadth first. The way that is found runs from the goal back to `start`.
fn search<'a>(
    start: u64,
    neighbours: impl Fn(u64) -> &'a [u64],
    is_goal: impl Fn(u64) -> bool,
) -> Option<Vec<u64>> {
    let (mut waiting, mut came_from) = (VecDeque::from([start]), HashMap::from([(start, None)]));
    while let Some(address) = waiting.pop_front() {
        if is_goal(address) {
            return Some(std::iter::successors(Some(address), |at| came_from[at]).collect());
        }
        for neighbour in neighbours(address) {
            came_from.entry(*neighbour).or_insert_with(|| {
                waiting.push_back(*neighbour);
                Some(address)
            });
        }
    }
    None
}

pub fn is_call(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Call
}

fn address_in(image: &Image, instruction: &Instruction) -> Callee {
    match instruction.mnemonic() {
        _ if !instruction.is_ip_rel_memory_operand() => Callee::Unknown,
        Mnemonic::Lea
            if image
                .function_at(instruction.ip_rel_memory_address())
                .is_some() =>
        {
            Callee::Local(instruction.ip_rel_memory_address())
        }
        Mnemonic::Mov => image.slot_read_by(instruction),
        _ => Callee::Unknown,
    }
}

fn may_return(image: &Image, callee: &Callee, known: &mut HashMap<u64, bool>) -> bool {
    let stops = |name: &str| {
        EXITS.contains(&name)
            || STOPS.iter().any(|part| name.contains(part)) && !name.ends_with("_noabort")
    };
    match callee {
        Callee::Unknown => true,
        Callee::Imported(name) => !stops(name),
        Callee::Local(entry) => *known.entry(*entry).or_insert_with(|| {
            let has_way_out = |part: Range<u64>| {
                let mut code = image.instructions(part.clone());
                code.any(|instruction| match instruction.flow_control() {
                    FlowControl::Return | FlowControl::IndirectBranch => true,
                    FlowControl::UnconditionalBranch => {
                        !part.contains(&instruction.near_branch_target())
                    }
                    _ => false,
                })
            };
            !image.names_at(*entry).any(stops) && image.function_at(*entry).is_none_or(has_way_out)
        }),
    }
}

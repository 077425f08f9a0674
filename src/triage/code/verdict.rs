//! Whether a function only did what its caller told it to, by where the faulting values came from.

use iced_x86::{ConditionCode, FlowControl};

use super::flow::DataFlow;
use super::graph::{FlowGraph, FlowNode};
use super::image::{Callee, Image};
use super::sources::ValueSources as Sources;

/// A function with more instructions than this has logic of its own. It answers for what it finds
/// in a structure, and a caller is blamed only for a value that was passed as it is.
const SMALL_FUNCTION: usize = 100;
/// How many times as many instructions a sanitizer's checks make of them.
const SANITIZER_GROWTH: usize = 3;
/// They return, but a call to one is as deliberate as a call to `abort`.
const SIGNAL_SENDERS: [&str; 4] = ["raise", "gsignal", "kill", "pthread_kill"];

/// What went wrong at an instruction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The instruction itself faulted.
    Faulted,
    /// It called a function that failed on one of these arguments.
    PassedOneOf(Vec<usize>),
    /// It called a function that failed on these arguments together.
    Passed(Vec<usize>),
    /// It called a function that stopped the program, or it is a trap.
    Stopped,
    /// Likewise, with a message that names a check in this very function.
    NamedCheck,
    /// It called an allocator, and the block was leaked.
    Leaked,
}

/// The caller is to blame.
pub struct CallerFault {
    /// What went wrong at the caller's call.
    pub failure: Failure,
    /// The function stops the program whatever it is passed, and looks at none of it.
    pub is_blind: bool,
}

/// One function at one instruction.
pub struct Activation<'a> {
    pub image: &'a Image,
    pub graph: &'a FlowGraph,
    pub site: &'a FlowNode,
    /// For an inlined function: whether an instruction is its own, rather than its caller's.
    pub inlined: Option<&'a dyn Fn(u64) -> bool>,
}

/// The state on reaching the site.
struct Approach<'a> {
    flow: DataFlow<'a>,
    /// The branches on the way, but for a sanitizer's.
    branches: Vec<Branch<'a>>,
    is_small: bool,
}

struct Branch<'a> {
    node: &'a FlowNode,
    taken: u64,
    condition: Sources,
    is_callers: bool,
}

impl<'a> Activation<'a> {
    /// None if the function itself is to blame.
    pub fn judge(&self, failure: &Failure) -> Option<CallerFault> {
        let mut approach = self.approach()?;
        let flow = &approach.flow;
        let any_of = |indices: &[usize]| {
            let passed = (indices.iter().enumerate())
                .filter(|(rank, index)| *rank == 0 || flow.is_prepared(**index));
            let mut passed = passed.map(|(_, index)| flow.argument(*index));
            passed.find(|sources| approach.is_given(*sources))
        };
        let sources = match failure {
            Failure::Faulted => flow.faulting_operand(&self.site.instruction),
            Failure::PassedOneOf(indices) => any_of(indices)?,
            Failure::Passed(indices) => {
                (indices.iter()).fold(Sources::default(), |all, at| all | flow.argument(*at))
            }
            Failure::Stopped | Failure::NamedCheck if self.is_deliberate() => {
                return self.judge_decision(&approach, failure);
            }
            // Such as `at` or `unwrap`, whose decision it was.
            Failure::Stopped | Failure::NamedCheck => any_of(&[0, 1])?,
            Failure::Leaked => {
                let is_returned = self.returns_result(self.site, &mut approach.flow);
                return is_returned.then(|| blame(Failure::Leaked));
            }
        };
        (approach.is_given(sources) && !approach.parses())
            .then(|| blame(Failure::Passed(sources.parameters())))
    }

    fn is_own(&self, node: &FlowNode) -> bool {
        (self.inlined).is_none_or(|is_own| is_own(node.instruction.ip()))
    }

    fn approach(&self) -> Option<Approach<'a>> {
        let path = self.graph.path_to(self.site.instruction.ip());
        if self.inlined.is_none() && path.first()?.instruction.ip() != self.graph.entry {
            return None;
        }
        let mut flow = DataFlow::new(self.image, self.inlined.is_some());
        let (mut branches, mut own_steps) = (Vec::new(), 0);
        for pair in path.windows(2) {
            let (node, is_callers) = (pair[0], !self.is_own(pair[0]));
            own_steps += usize::from(!is_callers);
            if node.instruction.flow_control() == FlowControl::ConditionalBranch
                && !flow.flags.has_any(Sources::SHADOW)
            {
                branches.push(Branch {
                    node,
                    taken: pair[1].instruction.ip(),
                    condition: flow.flags,
                    is_callers,
                });
            }
            flow.step(&node.instruction, is_callers);
        }
        let size = match self.inlined {
            Some(_) => own_steps,
            None => self.graph.nodes().len(),
        };
        let is_sanitized = flow.read.has_any(Sources::SHADOW);
        Some(Approach {
            flow,
            branches,
            is_small: size <= SMALL_FUNCTION * if is_sanitized { SANITIZER_GROWTH } else { 1 },
        })
    }

    fn is_deliberate(&self) -> bool {
        let sends = |name: &str| SIGNAL_SENDERS.contains(&name);
        self.site.is_dead_end()
            || match &self.site.callee {
                Some(Callee::Imported(name)) => sends(name),
                Some(Callee::Local(entry)) => self.image.names_at(*entry).any(sends),
                // A handler of errors, or a trap after which a debugger could go on.
                Some(Callee::Unknown) | None => true,
            }
    }

    /// The function chose to stop. That choice is its caller's if it rests on what was passed.
    fn judge_decision(&self, approach: &Approach, failure: &Failure) -> Option<CallerFault> {
        let site = self.site.instruction.ip();
        let branches = approach.branches.iter().rev();
        let mut deciding = branches
            .filter(|branch| self.graph.could_avoid(branch.node, branch.taken, site))
            .peekable();
        if deciding.peek().is_none() {
            return (!approach.parses()).then(|| CallerFault {
                failure: Failure::Stopped,
                is_blind: !approach.flow.read.has_any(Sources::PARAMETERS),
            });
        }
        // A global that turns checks on decides nothing about this input.
        let is_switch = |it: &&Branch| it.condition.without(Sources::ANY_BUFFER) == Sources::OWN;
        let branch = deciding.find(|branch| !is_switch(branch))?;
        let condition = branch.condition;
        let is_bound = !matches!(
            branch.node.instruction.condition_code(),
            ConditionCode::e | ConditionCode::ne
        );
        let is_callers = if condition.has_any(Sources::COMPARED) {
            // Keeping to a limit is the caller's duty, and inlining turns one that was passed into a
            // constant. A message that names the check makes it one bug, unless it was inlined.
            let is_limit = is_bound && approach.is_given(condition.without(Sources::COMPARED));
            let is_misplaced = !self.image.is_from_llvm && *failure != Failure::NamedCheck;
            match self.inlined {
                Some(_) => is_limit || is_misplaced,
                None => is_limit && *failure == Failure::Stopped,
            }
        } else if condition.has_any(Sources::PASSED) {
            true
        } else if condition == Sources::RESULT {
            return self.judge_failed_call(branch);
        } else {
            approach.is_given(condition)
        };
        (is_callers && !approach.parses_before(branch))
            .then(|| blame(Failure::Passed(condition.parameters())))
    }

    /// A wrapper such as `xmalloc` stops if a call fails, and otherwise returns its result.
    fn judge_failed_call(&self, branch: &Branch) -> Option<CallerFault> {
        let path = self.graph.path_to(branch.node.instruction.ip());
        let calls = path.into_iter().rev().filter(|node| node.callee.is_some());
        calls.filter(|node| self.is_own(node)).find_map(|site| {
            let call = Activation { site, ..*self };
            let fault = call.judge(&Failure::PassedOneOf(vec![0, 1]))?;
            (self.returns_result(site, &mut call.approach()?.flow)).then_some(fault)
        })
    }

    /// Whether the caller gets what `call` returns. `flow` has reached that call.
    fn returns_result(&self, call: &FlowNode, flow: &mut DataFlow) -> bool {
        // What an inlined function returns cannot be seen.
        if self.inlined.is_some() || call.is_tail_call() {
            return true;
        }
        flow.step(&call.instruction, false);
        flow.follow_result();
        let path = self.graph.path_out(call.instruction.next_ip(), None);
        for node in path.unwrap_or_default() {
            // `memset` and `strcpy` return the block that they were passed.
            if node.is_tail_call() {
                return flow.argument(0).has_any(Sources::FOLLOWED);
            }
            let passes_it = node.callee.is_some()
                && flow.is_prepared(0)
                && flow.argument(0).has_any(Sources::FOLLOWED);
            let sets_result = passes_it && node.callee.as_ref().is_some_and(|it| self.copies(it));
            flow.step(&node.instruction, false);
            if sets_result {
                flow.follow_result();
            }
        }
        // A function that returns nothing may leave the block in the register all the same.
        (flow.result() | flow.handed_out).has_any(Sources::FOLLOWED)
            && !flow.kept.has_any(Sources::FOLLOWED)
    }

    fn copies(&self, callee: &Callee) -> bool {
        let copies = |name: &str| {
            ["cpy", "memset", "memmove"]
                .iter()
                .any(|it| name.contains(it))
        };
        match callee {
            Callee::Imported(name) => copies(name),
            Callee::Local(entry) => self.image.names_at(*entry).any(copies),
            Callee::Unknown => false,
        }
    }
}

impl Approach<'_> {
    /// Whether a value was computed from parameters alone.
    fn is_given(&self, sources: Sources) -> bool {
        let own = Sources::OWN | Sources::DATA | Sources::RESULT | Sources::COMPARED;
        sources.has_any(Sources::PARAMETERS | Sources::ANY_BUFFER)
            && !sources.has_any(own)
            && (self.is_small || !sources.has_any(Sources::FIELD))
    }

    /// Whether the function looked for particular bytes in its data on the way.
    fn parses(&self) -> bool {
        self.branches.iter().any(Branch::parses)
    }

    fn parses_before(&self, last: &Branch) -> bool {
        let mut earlier = self.branches.iter().take_while(|it| it.taken != last.taken);
        earlier.any(Branch::parses)
    }
}

impl Branch<'_> {
    fn parses(&self) -> bool {
        let has = |sources| self.condition.has_any(sources);
        !self.is_callers && has(Sources::DATA) && has(Sources::COMPARED)
    }
}

fn blame(failure: Failure) -> CallerFault {
    CallerFault {
        failure,
        is_blind: false,
    }
}

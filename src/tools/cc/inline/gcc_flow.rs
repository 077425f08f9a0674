//! Chooses how each block in gcc's assembly is counted.
//!
//! gcc reports blocks, so an edge is a pair of them, and in general the last block must be kept in
//! a thread-local variable. Where the jumps show which block came last, that work is spared.

use std::collections::{HashMap, HashSet};

use super::gcc_lines::{Line, LineKind, labels_in};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Each block that leads here leads nowhere else, so its count says it all.
    Implied,
    /// One edge leads here, and gets a counter to itself.
    Own,
    /// A hash of this block and the last picks the counter.
    Hashed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub counter: Counter,
    /// The next block may be a hashed one.
    pub is_remembered: bool,
}

/// The plan for each block, by the index of its line.
pub fn plan(lines: &[Line]) -> HashMap<usize, Plan> {
    let flow = Flow::new(lines);
    let entered_from_afar = flow.reach(flow.entrances()).blocks;
    let mut successors = HashMap::new();
    let mut predecessors: HashMap<usize, Vec<usize>> = HashMap::new();
    for (at, line) in lines.iter().enumerate() {
        if let LineKind::Block { is_tail } = line.kind {
            let mut next = flow.reach(if is_tail { vec![] } else { vec![at + 1] });
            next.escapes |= is_tail;
            for &block in &next.blocks {
                predecessors.entry(block).or_default().push(at);
            }
            successors.insert(at, next);
        }
    }
    let has_one_way = |block| {
        let next: &Reach = &successors[block];
        next.blocks.len() == 1 && !next.escapes
    };
    let counter = |block: &usize| match predecessors.get(block) {
        Some(before) if !entered_from_afar.contains(block) => match before[..] {
            _ if before.iter().all(has_one_way) => Counter::Implied,
            [_] => Counter::Own,
            _ => Counter::Hashed,
        },
        _ => Counter::Hashed,
    };
    let counters: HashMap<_, _> = successors.keys().map(|it| (*it, counter(it))).collect();
    let plans = successors.iter().map(|(block, next)| {
        let plan = Plan {
            counter: counters[block],
            is_remembered: next.escapes
                || next.blocks.iter().any(|it| counters[it] == Counter::Hashed),
        };
        (*block, plan)
    });
    plans.collect()
}

/// The blocks that can come next.
#[derive(Default)]
struct Reach {
    blocks: HashSet<usize>,
    /// Code that cannot be followed may come first.
    escapes: bool,
}

struct Flow<'a> {
    lines: &'a [Line<'a>],
    labels: HashMap<&'a str, usize>,
}

impl<'a> Flow<'a> {
    fn new(lines: &'a [Line<'a>]) -> Self {
        let labels = (0..).zip(lines).filter_map(|(at, line)| match line.kind {
            LineKind::Label(name) => Some((name, at)),
            _ => None,
        });
        let labels = labels.collect();
        Self { lines, labels }
    }

    /// The lines that code which cannot be followed leads to.
    fn entrances(&self) -> Vec<usize> {
        let mut entrances = Vec::new();
        for (at, line) in self.lines.iter().enumerate() {
            if matches!(line.kind, LineKind::Symbol | LineKind::Detour) {
                entrances.push(at + 1);
            }
            // Jump tables, exception tables and computed gotos.
            if !matches!(line.kind, LineKind::Label(_) | LineKind::Jump { .. }) {
                entrances.extend(labels_in(line.text).filter_map(|it| self.labels.get(it)));
            }
        }
        entrances
    }

    fn reach(&self, mut pending: Vec<usize>) -> Reach {
        let mut reach = Reach::default();
        let mut followed = HashSet::new();
        while let Some(start) = pending.pop() {
            for (at, line) in (start..).zip(&self.lines[start..]) {
                match line.kind {
                    LineKind::Block { .. } => drop(reach.blocks.insert(at)),
                    LineKind::Symbol | LineKind::Detour | LineKind::Exit => reach.escapes = true,
                    LineKind::Label(_) if !followed.insert(at) => {}
                    LineKind::Jump { to, is_conditional } => {
                        match self.labels.get(to) {
                            Some(&label) => pending.push(label),
                            None => reach.escapes = true,
                        }
                        pending.extend(is_conditional.then_some(at + 1));
                    }
                    _ => continue,
                }
                break;
            }
        }
        reach
    }
}

#[cfg(test)]
mod tests {
    use super::super::gcc_lines::parse;
    use super::*;

    /// `B` stands for a block. Gives each counter's initial, and `+` if the block is remembered.
    fn plans_of(code: &str) -> String {
        let text = code.replace("; ", "\n");
        let text = text.replace('B', "call __sanitizer_cov_trace_pc@PLT");
        let mut plans: Vec<_> = plan(&parse(&text)).into_iter().collect();
        plans.sort_by_key(|&(line, _)| line);
        let words = plans.iter().map(|(_, plan)| {
            let name = format!("{:?}", plan.counter);
            format!(
                "{}{}",
                &name[..1],
                if plan.is_remembered { "+" } else { "" }
            )
        });
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_edges_that_the_jumps_do_not_show_are_hashed() {
        for (code, plans) in [
            (
                "f:; B; je .L1; B; jmp .L2; .L1:; B; .L2:; B; ret",
                "H O O I+",
            ),
            ("f:; B; je .L1; B; .L1:; B; ret", "H+ O+ H+"),
            ("f:; B; .L1:; B; jne .L1; B; ret", "H+ H+ O+"),
            ("f:; B; call g; je .L1; B; ret; .L1:; B; ret", "H+ H+ H+"),
            (
                "f:; B; je .L1; jmp *%rax; .L1:; B; ret; .long .L1-.L9",
                "H+ H+",
            ),
            (
                "f:; B; #APP; jmp .L1; #NO_APP; B; ret; .L1:; B; ret",
                "H+ H+ H+",
            ),
            ("f:; B; .L1:; jmp .L1", "H"),
        ] {
            assert_eq!(plans_of(code), plans, "{code}");
        }
    }
}

//! The blocks of all modules under one numbering, and the ways between them.

use std::collections::HashMap;

use super::binary::CodeModule;
use super::binary::blocks::{BasicBlock, BlockExit, CallTarget};

pub struct BlockGraph {
    pub modules: Vec<CodeModule>,
    /// The number of each module's first block.
    pub firsts: Vec<usize>,
    /// For each block: its successors, and the function that it calls directly.
    pub next: Vec<Box<[u32]>>,
}

impl BlockGraph {
    pub fn new(modules: Vec<CodeModule>) -> Self {
        let (mut firsts, mut exported, mut count) = (Vec::new(), HashMap::new(), 0);
        for module in &modules {
            firsts.push(count);
            for (symbol, blocks) in &module.functions {
                let name = module.elf.functions[*symbol].name.as_str();
                exported.entry(name).or_insert(count + blocks.start);
            }
            count += module.blocks.len();
        }
        let mut next = Vec::with_capacity(count);
        for (module, first) in modules.iter().zip(&firsts) {
            let local = |address| Some(first + module.block_at(address)?);
            for block in &module.blocks {
                let callee = match &block.exit {
                    BlockExit::Call { to, .. } => match to {
                        CallTarget::Local(address) => local(*address),
                        CallTarget::Import(name) => exported.get(&**name).copied(),
                        CallTarget::Unknown => None,
                    },
                    _ => None,
                };
                let all = block.successors().filter_map(local).chain(callee);
                next.push(all.map(|block| block as u32).collect());
            }
        }
        Self {
            modules,
            firsts,
            next,
        }
    }

    pub fn len(&self) -> usize {
        self.next.len()
    }

    /// The index of the block's module, and the block itself.
    pub fn block(&self, number: usize) -> (usize, &BasicBlock) {
        let module = self.firsts.partition_point(|first| *first <= number) - 1;
        (
            module,
            &self.modules[module].blocks[number - self.firsts[module]],
        )
    }
}

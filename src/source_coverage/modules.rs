//! Learns which instrumented files the target loads, and says what is missing from them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::binary::CodeModule;
use super::binary::elf::ElfFile;
use super::rewrite::PlanLoader;
use crate::log;
use crate::problem::Problem;
use crate::ui::text::plural;

const KEEP_SYMBOLS: &str = "build it with -g and without -s or strip, or put its debug file beside it (objcopy --add-gnu-debuglink)";

#[derive(Default)]
pub struct ModuleFinder {
    examined: HashSet<PathBuf>,
    stripped: Vec<PathBuf>,
}

impl ModuleFinder {
    /// The modules that have been loaded since the last call.
    pub fn find_new(&mut self, loader: &PlanLoader) -> Vec<CodeModule> {
        let mut loaded = loader.loaded();
        loaded.retain(|path| self.examined.insert(path.clone()));
        let mut modules = Vec::new();
        for elf in loaded.iter().filter_map(|path| ElfFile::open(path)) {
            if elf.functions.is_empty() {
                self.stripped.push(elf.path);
                continue;
            }
            let module = CodeModule::analyse(elf);
            if !module.blocks.is_empty() {
                modules.push(module);
            }
        }
        modules
    }

    /// Fails if there is nothing to report on.
    pub fn review(&self, modules: &[CodeModule], program: &Path) -> Result<()> {
        if !modules.iter().any(|module| module.is_instrumented) {
            return Err(self.explain(program).into());
        }
        for path in &self.stripped {
            log::warn(format!(
                "{} is stripped, so it is left out; {KEEP_SYMBOLS}",
                path.display()
            ));
        }
        for module in modules.iter().filter(|module| module.is_instrumented) {
            let name = module.elf.path.display();
            if let Some(error) = module.debug.damage {
                log::warn(format!(
                    "some debug information of {name} cannot be read ({error}); rebuild it"
                ));
            } else if module.debug.rows.is_empty() {
                log::warn(format!(
                    "{name} has no debug information, so only its functions are reported; for lines, build it with -g"
                ));
            }
            if let Some(&first) = module.skipped.first() {
                log::warn(format!(
                    "left out {} of {name} whose code cannot be copied, such as {}",
                    plural(module.skipped.len(), "function", "functions"),
                    module.elf.functions[first].name
                ));
            }
        }
        Ok(())
    }

    fn explain(&self, program: &Path) -> Problem {
        let name = program.display();
        match self.stripped.first() {
            Some(path) => Problem::new(format!("{} is stripped", path.display()))
                .evidence("with no symbols, neither its functions nor its lines can be told")
                .cure(KEEP_SYMBOLS),
            None if self.examined.is_empty() => {
                Problem::new(format!("cannot add counters to {name}"))
                    .evidence("it did not load rfuzz's library, which takes a dynamically linked x86-64 program and glibc")
                    .cure("link it without -static; if /tmp is mounted noexec, set TMPDIR to another folder")
            }
            None => Problem::new(format!("found no instrumented function in {name}"))
                .cure("build it with `rfuzz cc` or afl-clang-fast, and keep its symbols"),
        }
    }
}

//! The embedded runtime, as an archive for the linker.
//!
//! It is embedded as source and compiled by the wrapped compiler, so that it suits any target
//! (`-m32`, musl, a cross compiler). The result is cached, since configure links hundreds of times.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};
use tempfile::TempDir;

use super::compiler::Compiler;
use super::flags::LOGGED_FUNCTIONS;
use super::invocation::Product;
use crate::problem::Problem;
use crate::tools::Context;

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../afl-rt/runtime/", $name)))),*]
    };
}

/// File names and contents.
type Files = &'static [(&'static str, &'static str)];

const SHARED_FILES: Files = embed![
    "compare_log.h",
    "core.h",
    "harness.h",
    "hooks.h",
    "module.h",
    "compile_flags.txt",
    "exports.list"
];

/// The archive's members, each linked whole or not at all. The first is all that a library gets,
/// and only a harness gets the last.
const MEMBERS: [Files; 5] = [
    embed!["compares.c", "edges.c", "probes.c", "survey.c"],
    embed!["forkserver.c", "loop.c", "map.c", "support.c"],
    embed!["mutator.c"],
    embed!["driver.c"],
    embed!["main.c"],
];

const ARCHIVE: &str = "librfuzz-runtime.a";
const STD_STRING_COMPARE: &str =
    "_ZNKSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE7compareEPKc";

pub struct Runtime {
    product: Product,
    folder: PathBuf,
    /// Holds `folder` when there is no cache to keep it in.
    _temporary: Option<TempDir>,
}

impl Runtime {
    pub fn prepare(
        product: Product,
        compiler: &Compiler,
        abi: &[OsString],
        context: &Context,
    ) -> Result<Self> {
        let mut hasher = DefaultHasher::new();
        (
            env!("CARGO_PKG_VERSION"),
            SHARED_FILES,
            MEMBERS,
            product,
            compiler,
            abi,
        )
            .hash(&mut hasher);
        let name = format!("runtime-{:016x}", hasher.finish());
        let cached = cache_folder(context).map(|cache| cache.join(name));
        let kept_in = |folder: &Path| Self {
            product,
            folder: folder.to_owned(),
            _temporary: None,
        };
        if let Some(folder) = cached.as_deref().filter(|it| it.join(ARCHIVE).exists()) {
            return Ok(kept_in(folder));
        }

        let work = work_folder(cached.as_deref().and_then(Path::parent))?;
        compile(product, compiler, abi, work.path())?;
        // The rename fails if a parallel link got there first, and then both copies are good.
        Ok(
            match cached.filter(|folder| fs::rename(&work, folder).is_ok()) {
                Some(folder) => kept_in(&folder),
                None => Self {
                    product,
                    folder: work.path().to_owned(),
                    _temporary: Some(work),
                },
            },
        )
    }

    pub fn link_flags(&self) -> Vec<OsString> {
        let wrapped = LOGGED_FUNCTIONS.iter().chain([&STD_STRING_COMPARE]);
        let mut flags: Vec<OsString> = wrapped
            .map(|name| format!("--wrap={name}").into())
            .collect();
        // Hidden names pull the members in: a shared library on the line cannot supply those.
        flags.push("--undefined=__rfuzz_module".into());
        if self.product != Product::Library {
            flags.push("--undefined=__rfuzz_is_persistent".into());
            flags.extend([
                "--dynamic-list".into(),
                self.folder.join("exports.list").into(),
            ]);
        }
        if self.product == Product::Harness {
            // The harness may be in an archive, which the linker reads before it meets our `main`.
            flags.push("--undefined=LLVMFuzzerTestOneInput".into());
        }
        flags.push(self.folder.join(ARCHIVE).into());
        // Unlike a bare path, this is not taken for source after the user's `-x c`.
        flags
            .into_iter()
            .flat_map(|flag| ["-Xlinker".into(), flag])
            .collect()
    }
}

fn cache_folder(context: &Context) -> Option<PathBuf> {
    let absolute = |name| {
        context
            .variable(name)
            .map(PathBuf::from)
            .filter(|it| it.is_absolute())
    };
    let base = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Some(base?.join("rfuzz"))
}

fn work_folder(cache: Option<&Path>) -> Result<TempDir> {
    let in_cache = |cache| {
        fs::create_dir_all(cache)
            .and_then(|()| TempDir::new_in(cache))
            .ok()
    };
    let folder = cache.and_then(in_cache).map_or_else(TempDir::new, Ok);
    folder.context("cannot make a folder to compile the runtime in")
}

fn compile(product: Product, compiler: &Compiler, abi: &[OsString], folder: &Path) -> Result<()> {
    let (members, position) = match product {
        Product::Library => (&MEMBERS[..1], "-fPIC"),
        Product::Program => (&MEMBERS[..MEMBERS.len() - 1], "-fPIE"),
        Product::Harness => (&MEMBERS[..], "-fPIE"),
    };
    for (name, content) in members.iter().copied().flatten().chain(SHARED_FILES) {
        let path = folder.join(name);
        fs::write(&path, content).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut flags_file = OsString::from("@");
    flags_file.push(folder.join("compile_flags.txt"));
    let mut archiver = Command::new("ar");
    archiver.arg("rcs").arg(folder.join(ARCHIVE));
    for sources in members {
        let object = folder.join(sources[0].0).with_extension("o");
        let mut command = compiler.command();
        command
            .args(abi)
            .arg(&flags_file)
            .args(["-O2", position, "-fvisibility=hidden"]);
        // A static libc compares strings, and so calls the hooks, before it has set up the canary.
        command.args(["-fno-stack-protector", "-r", "-nostdlib"]);
        for (name, _) in *sources {
            // g++ takes the language for one file only.
            command.args(["-x", "c"]).arg(folder.join(name));
        }
        run(command.arg("-o").arg(&object))?;
        archiver.arg(object);
    }
    Ok(run(&mut archiver)?)
}

fn run(command: &mut Command) -> Result<(), Problem> {
    let complaint = match command.output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Err(error) => error.to_string(),
    };
    let program = OsStr::display(command.get_program());
    let problem = Problem::new(format!("`{program}` could not build rfuzz's runtime"))
        .cure("install binutils and the C library's headers for this target");
    Err(complaint.lines().take(10).fold(problem, Problem::evidence))
}

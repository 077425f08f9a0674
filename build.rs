//! Compiles the libraries that rfuzz loads into targets, for the binary to embed, and its own bit of C.

use std::env;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=afl-rt/accel");
    println!("cargo::rerun-if-changed=afl-rt/coverage");
    build_escape()?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    build_library("afl-rt/accel", &out.join("librfuzz-accel.so"))?;
    build_library("afl-rt/coverage", &out.join("librfuzz-coverage.so"))
}

/// Without unwind tables, a C++ exception that leaves a custom mutator aborts inside the call.
fn build_escape() -> Result<()> {
    let source = "src/plugin/guard/escape.c";
    println!("cargo::rerun-if-changed={source}");
    let mut build = cc::Build::new();
    build.file(source).flag("-fno-asynchronous-unwind-tables");
    Ok(build.flag("-fno-unwind-tables").try_compile("escape")?)
}

/// Leaves an empty file where the library cannot work, which rfuzz takes as its absence.
fn build_library(folder: &str, library: &Path) -> Result<()> {
    let folder = Path::new(folder);
    let supported = env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64"
        && env::var("CARGO_CFG_TARGET_ENV")? == "gnu";
    if !supported {
        return Ok(fs::write(library, [])?);
    }
    let mut command = compiler(folder)?;
    command.arg("-shared").args(sources(folder)?);
    run(command.args(flags(folder)?).arg("-o").arg(library))
}

fn compiler(folder: &Path) -> Result<Command> {
    let tool = cc::Build::new().debug(false).try_get_compiler()?;
    let mut command = tool.to_command();
    command.current_dir(folder);
    command.args(["-O2", "-fPIC", "-fvisibility=hidden"]);
    Ok(command)
}

/// The names of a folder's C files, in an order that makes builds repeatable.
fn sources(folder: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for part in [".", "x86_64"] {
        for entry in fs::read_dir(folder.join(part))? {
            names.push(format!("{part}/{}", entry?.file_name().display()));
        }
    }
    names.retain(|name| name.ends_with(".c"));
    names.sort();
    Ok(names)
}

/// The flags that editors and clang-tidy read too, one a line. They follow `CFLAGS` to overrule it:
/// link-time optimisation, for one, would drop the functions that only assembly calls.
fn flags(folder: &Path) -> Result<Vec<String>> {
    let text = fs::read_to_string(folder.join("compile_flags.txt"))?;
    let listed = text.lines().map(str::trim).filter(|line| !line.is_empty());
    // A newer compiler's new warning must not stop an install; `make lint` is the strict one.
    Ok(listed.chain(["-Wno-error"]).map(String::from).collect())
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.output().map_err(|error| {
        let compiler = command.get_program().display();
        format!("cannot run {compiler}: {error}; install a C compiler, or name one in CC")
    })?;
    for line in String::from_utf8_lossy(&output.stderr).lines() {
        println!("cargo::warning={line}");
    }
    if !output.status.success() {
        return Err(format!("{command:?} failed").into());
    }
    Ok(())
}

//! Compiles the libraries that rfuzz loads into targets, for the binary to embed, and its own bit of C.

use std::env;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The accelerator without rewinding.
const AARCH64_BATCHING: [&str; 11] = [
    "aarch64/novelty.c",
    "batch.c",
    "compares.c",
    "crash_site.c",
    "depth.c",
    "leaks.c",
    "maxima.c",
    "ring.c",
    "server.c",
    "symbols.c",
    "trace.c",
];
/// The flags that only x86-64 takes start like this.
const X86_64_FLAGS: [&str; 3] = ["-march=", "-fcf-protection", "-Wl,-Ttext-segment"];

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=afl-rt/accel");
    println!("cargo::rerun-if-changed=afl-rt/coverage");
    build_escape()?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let (accel, coverage) = (Path::new("afl-rt/accel"), Path::new("afl-rt/coverage"));
    let processor = env::var("CARGO_CFG_TARGET_ARCH")?;
    let (accel_sources, coverage_sources) = match processor.as_str() {
        _ if env::var("CARGO_CFG_TARGET_ENV")? != "gnu" => Default::default(),
        "x86_64" => (x86_64_sources(accel)?, x86_64_sources(coverage)?),
        "aarch64" => (AARCH64_BATCHING.map(String::from).into(), Vec::new()),
        _ => Default::default(),
    };
    build_library(accel, &accel_sources, &out.join("librfuzz-accel.so"))?;
    build_library(
        coverage,
        &coverage_sources,
        &out.join("librfuzz-coverage.so"),
    )
}

/// Without unwind tables, a C++ exception that leaves a custom mutator aborts inside the call.
fn build_escape() -> Result<()> {
    let source = "src/plugin/guard/escape.c";
    println!("cargo::rerun-if-changed={source}");
    let mut build = cc::Build::new();
    build.file(source).flag("-fno-asynchronous-unwind-tables");
    Ok(build.flag("-fno-unwind-tables").try_compile("escape")?)
}

/// With no sources it leaves an empty file, which rfuzz takes as the library's absence.
fn build_library(folder: &Path, sources: &[String], library: &Path) -> Result<()> {
    if sources.is_empty() {
        return Ok(fs::write(library, [])?);
    }
    let mut flags = flags(folder)?;
    if env::var("CARGO_CFG_TARGET_ARCH")? != "x86_64" {
        flags.retain(|flag| !X86_64_FLAGS.iter().any(|it| flag.starts_with(it)));
    }
    let mut command = compiler(folder)?;
    command.arg("-shared").args(sources);
    run(command.args(flags).arg("-o").arg(library))
}

fn compiler(folder: &Path) -> Result<Command> {
    let tool = cc::Build::new().debug(false).try_get_compiler()?;
    let mut command = tool.to_command();
    command.current_dir(folder);
    command.args(["-O2", "-fPIC", "-fvisibility=hidden"]);
    Ok(command)
}

/// The names of a folder's C files, in an order that makes builds repeatable.
fn x86_64_sources(folder: &Path) -> Result<Vec<String>> {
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

//! Finds the target's file, and reads from it what AFL's compilers and the sanitizers leave there.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use memchr::memmem;
use nix::unistd::{AccessFlags, access};
use object::{Architecture, Object, ReadCache};

use super::spec::{Launcher, TargetSpec};
use crate::problem::Problem;

/// What a string in the file gives away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Instrumented,
    Persistent,
    Deferred,
    /// It prints its map size on request.
    DumpsMapSize,
    /// The runtime is 4.20c or 4.21c.
    Runtime420,
    /// The runtime is 4.22a or later.
    Runtime422,
    /// AFL++ 5's bug oracles can end it.
    BugOracles,
    /// `rfuzz cc` built it.
    BuiltinCompareLog,
    /// It has a libFuzzer harness.
    Harness,
    HarnessMutator,
    /// It can load libraries while it runs.
    Dlopen,
    AddressSanitizer,
    MemorySanitizer,
    LeakSanitizer,
    ThreadSanitizer,
}

const SIGNATURES: [(&str, Mark); 16] = [
    ("__AFL_SHM_ID", Mark::Instrumented),
    ("##SIG_AFL_PERSISTENT##", Mark::Persistent),
    ("##SIG_AFL_DEFER_FORKSRV##", Mark::Deferred),
    ("AFL_DUMP_MAP_SIZE", Mark::DumpsMapSize),
    ("afl-compiler-rt++4.20", Mark::Runtime420),
    ("afl-compiler-rt++4.21", Mark::Runtime420),
    ("AFL_OLD_FORKSERVER", Mark::Runtime422),
    ("[afl-bug] ", Mark::BugOracles),
    ("##SIG_RFUZZ_CMPLOG##", Mark::BuiltinCompareLog),
    ("##SIG_RFUZZ_MUTATOR##", Mark::HarnessMutator),
    ("LLVMFuzzerInitialize", Mark::Harness),
    ("dlopen\0", Mark::Dlopen),
    ("__asan_init", Mark::AddressSanitizer),
    ("__msan_init", Mark::MemorySanitizer),
    ("__lsan_init", Mark::LeakSanitizer),
    ("__tsan_init", Mark::ThreadSanitizer),
];

const CHUNK: u64 = 256 << 10;
/// Longer than any signature, so that none is lost between two chunks.
const OVERLAP: usize = 32;

/// Device, inode, length and time of change: a rebuilt file differs in at least one.
type Version = (u64, u64, u64, i64, i64);

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub path: PathBuf,
    /// The start of the file.
    head: Vec<u8>,
    marks: Vec<Mark>,
}

pub fn architecture_of(path: &Path) -> Option<Architecture> {
    let data = ReadCache::new(File::open(path).ok()?);
    Some(object::File::parse(&data).ok()?.architecture())
}

impl Program {
    /// Finds the target, and refuses one that cannot be fuzzed as `spec` asks.
    pub fn inspect(spec: &TargetSpec) -> Result<Self> {
        let path = locate(spec)?;
        let unchecked = spec.skip_binary_check || spec.uninstrumented;
        let program = match Self::scan(&path) {
            Ok(program) => program,
            Err(_) if unchecked => Self {
                path,
                ..Self::default()
            },
            Err(error) => {
                let what = format!("cannot read the target {}: {error}", path.display());
                return Err(Problem::new(what)
                    .cure("chmod +r, or AFL_SKIP_BIN_CHECK=1")
                    .into());
            }
        };
        if !unchecked {
            program.check(spec.launcher)?;
        }
        Ok(program)
    }

    /// Reads each version of a file once. It may be gigabytes long, and the first checks, triage
    /// and every executor all ask about it.
    pub fn scan(path: &Path) -> io::Result<Self> {
        static SCANNED: Mutex<BTreeMap<Version, Program>> = Mutex::new(BTreeMap::new());
        let file = File::open(path)?;
        let facts = file.metadata()?;
        let (seconds, nanos) = (facts.ctime(), facts.ctime_nsec());
        let version = (facts.dev(), facts.ino(), facts.len(), seconds, nanos);
        let mut scanned = SCANNED.lock().unwrap_or_else(PoisonError::into_inner);
        let known = match scanned.entry(version) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Self::read(file)?),
        };
        Ok(Self {
            path: path.into(),
            ..known.clone()
        })
    }

    fn read(mut file: File) -> io::Result<Self> {
        let mut program = Self::default();
        let mut window = Vec::new();
        while (&mut file).take(CHUNK).read_to_end(&mut window)? > 0 {
            if program.head.is_empty() {
                program.head = window[..window.len().min(256)].to_vec();
            }
            for (signature, mark) in SIGNATURES {
                if !program.has(mark) && memmem::find(&window, signature.as_bytes()).is_some() {
                    program.marks.push(mark);
                }
            }
            window.drain(..window.len().saturating_sub(OVERLAP));
        }
        Ok(program)
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    /// The exit code by which its bug oracles report a finding, if it has any.
    pub fn oracle_exit_code(&self) -> Option<u8> {
        self.has(Mark::BugOracles).then_some(134)
    }

    /// Whether a sanitizer reserves terabytes of address space for its shadow memory.
    pub fn has_shadow_memory(&self) -> bool {
        use Mark::*;
        let sanitizers = [
            AddressSanitizer,
            MemorySanitizer,
            LeakSanitizer,
            ThreadSanitizer,
        ];
        sanitizers.into_iter().any(|mark| self.has(mark))
    }

    /// The processor that an ELF file is for.
    pub fn architecture(&self) -> Option<Architecture> {
        architecture_of(&self.path).or(self
            .head
            .starts_with(b"\x7fELF")
            .then_some(Architecture::Unknown))
    }

    fn check(&self, launcher: Launcher) -> Result<(), Problem> {
        let name = self.path.display();
        let is_instrumented = self.has(Mark::Instrumented);
        if launcher == Launcher::Unicorn {
            Ok(())
        } else if self.head.starts_with(b"#!") {
            Err(Problem::new(format!("the target {name} is a script")).cure(
                "name the program that it starts (libtool keeps it in .libs/), or set AFL_SKIP_BIN_CHECK=1",
            ))
        } else if self.architecture().is_none() {
            Err(
                Problem::new(format!("the target {name} is not an ELF executable"))
                    .cure("build it for Linux with `rfuzz cc` or afl-clang-fast"),
            )
        } else if launcher == Launcher::Qemu && is_instrumented {
            Err(
                Problem::new(format!("{name} is instrumented, so it needs no emulator"))
                    .cure("leave out -Q"),
            )
        } else if launcher == Launcher::None && !is_instrumented {
            // Wrappers of afl-fuzz look for these first three words.
            Err(Problem::new(format!(
                "No instrumentation detected: {name} is not instrumented"
            ))
            .evidence("if only a library that it loads is instrumented, set AFL_SKIP_BIN_CHECK=1")
            .cure("rebuild it with `rfuzz cc` or afl-clang-fast; without source use -Q, -O or -n"))
        } else {
            Ok(())
        }
    }
}

/// The directories of the user's `PATH`.
pub fn search_path(spec: &TargetSpec) -> impl Iterator<Item = PathBuf> {
    spec.variable("PATH")
        .into_iter()
        .flat_map(std::env::split_paths)
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

fn locate(spec: &TargetSpec) -> Result<PathBuf, Problem> {
    let (path, name) = (&spec.program, spec.program.display());
    if !path.as_os_str().as_bytes().contains(&b'/') {
        let found = search_path(spec)
            .map(|folder| folder.join(path))
            .find(|path| is_executable(path));
        return found.ok_or_else(|| {
            let problem = Problem::new(format!("the target {name} was not found in PATH"));
            problem.cure(format!("give its path, such as ./{name}"))
        });
    }
    match path.metadata() {
        Err(error) => Err(Problem::new(format!("the target {name} was not found"))
            .evidence(error.to_string())
            .cure("check the path after --, and that the build succeeded")),
        Ok(facts) if !facts.is_file() => {
            Err(Problem::new(format!("the target {name} is not a file"))
                .cure("name the program itself after --"))
        }
        Ok(_) if !is_executable(path) => {
            Err(Problem::new(format!("the target {name} is not executable"))
                .cure(format!("chmod +x {name}, or move it off a noexec mount")))
        }
        Ok(_) => Ok(path.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rebuilt_file_is_read_again_and_no_mark_is_lost_between_chunks() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut content = vec![0; CHUNK as usize - 5];
        std::fs::write(&file, &content).unwrap();
        assert!(!Program::scan(file.path()).unwrap().has(Mark::Deferred));
        content.extend(b"##SIG_AFL_DEFER_FORKSRV##");
        std::fs::write(&file, &content).unwrap();
        assert!(Program::scan(file.path()).unwrap().has(Mark::Deferred));
    }
}

//! Builds the sources in `testbins/`, once for all test processes.

use std::env;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{Flock, FlockArg};

use super::{Afl, RFUZZ, command, files_in, rfuzz, run};

/// Flags that link C and C++ targets against another glibc, from `scripts/test_platforms.py`.
const OTHER_GLIBC: &str = "RFUZZ_TEST_GLIBC_FLAGS";
/// Another clang. AFL++'s passes do not load into it, so `rfuzz cc` stands in for afl-cc.
const OTHER_CLANG: &str = "RFUZZ_TEST_CLANG";
/// The compilers for tests that run under qemu-user.
const CROSS_GCC: &str = "RFUZZ_TEST_CROSS_GCC";
const CROSS_AFL_CC: &str = "RFUZZ_TEST_CROSS_AFL_CC";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Toolchain {
    /// Debian's afl-clang-fast: the option-bits handshake.
    Afl404,
    /// Debian's afl-clang-fast with the 4.40c runtime: the versioned handshake.
    Afl440,
    /// Debian's afl-clang-lto, which offers a dictionary.
    AflLto,
    /// Debian's afl-gcc: the plain handshake.
    AflGcc,
    CmpLog404,
    CmpLog440,
    /// `cargo afl build`, for one Rust file that may use the `afl` crate.
    CargoAfl,
    /// `rfuzz cc` over gcc.
    RfuzzGcc,
    /// `rfuzz cc` over clang.
    RfuzzClang,
    /// No instrumentation.
    Gcc,
    /// No instrumentation.
    Clang,
    /// No instrumentation, for one Rust file.
    Rustc,
}

pub fn testbin(name: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("testbins")
        .join(name)
}

/// Builds `testbins/SOURCE` with `-O1 -g`, and gives the binary's path. Tests must not change it.
#[track_caller]
pub fn build(source: impl AsRef<Path>, toolchain: Toolchain) -> PathBuf {
    Build::new(source, toolchain).finish()
}

/// A build with more flags or variables. A harness with no `main` gets the toolchain's own.
#[derive(Hash)]
pub struct Build {
    source: PathBuf,
    toolchain: Toolchain,
    flags: Vec<String>,
    environment: Vec<(String, String)>,
    file_main: bool,
    glibc_flags: String,
}

impl Build {
    pub fn new(source: impl AsRef<Path>, toolchain: Toolchain) -> Self {
        use Toolchain::{Afl440, AflGcc, Clang, Gcc, RfuzzClang};
        let build = Self {
            source: testbin(source),
            toolchain,
            flags: Vec::new(),
            environment: Vec::new(),
            file_main: matches!(toolchain, AflGcc | Gcc | Clang),
            glibc_flags: env::var(OTHER_GLIBC).unwrap_or_default(),
        };
        match (toolchain, env::var(OTHER_CLANG)) {
            (Afl440 | RfuzzClang, Ok(clang)) => Self {
                toolchain: RfuzzClang,
                ..build.env("RFUZZ_CC", &clang)
            },
            _ => build,
        }
    }

    /// For a target that no other 64-bit glibc can be linked into.
    pub fn own_libc(mut self) -> Self {
        self.glibc_flags.clear();
        self
    }

    /// Adds flags, after the source. The compiler runs in `testbins/`.
    pub fn flags(mut self, flags: impl IntoIterator<Item: Into<String>>) -> Self {
        self.flags.extend(flags.into_iter().map(Into::into));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    pub fn asan(self) -> Self {
        self.flags(["-fsanitize=address"])
    }

    /// Makes a harness an ordinary program, which reads the file that it is given or stdin.
    pub fn file_main(mut self) -> Self {
        self.file_main = true;
        self
    }

    #[track_caller]
    pub fn finish(self) -> PathBuf {
        let folder = cache(&format!("{:016x}", self.fingerprint()));
        let binary = folder.join(self.source.file_stem().unwrap());
        let _lock = lock(&folder);
        if !binary.exists() {
            // Renamed once whole, so that an interrupted build is not taken for a finished one.
            let partial = folder.join("partial");
            match self.toolchain {
                Toolchain::CargoAfl => self.build_with_cargo(&partial),
                _ => drop(run(self.compiler().arg("-o").arg(&partial)).expect_success()),
            }
            fs::rename(partial, &binary).unwrap();
        }
        binary
    }

    /// Changes with anything that the binary is made from.
    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        let mut parts = [
            files_in(testbin("")),
            files_in(self.source.parent().unwrap()),
        ]
        .concat();
        parts.retain(|file| file.extension().is_some_and(|it| it == "h"));
        parts.extend(self.flags.iter().map(testbin).filter(|it| it.is_file()));
        for part in parts.iter().chain([&self.source, &testbin("file_main.c")]) {
            let content = fs::read(part).unwrap_or_else(|error| panic!("{part:?}: {error}"));
            content.hash(&mut hasher);
        }
        if matches!(self.toolchain, Toolchain::RfuzzGcc | Toolchain::RfuzzClang) {
            fs::metadata(RFUZZ)
                .unwrap()
                .modified()
                .unwrap()
                .hash(&mut hasher);
        }
        hasher.finish()
    }

    fn compiler(&self) -> Command {
        let is_cxx = self
            .source
            .extension()
            .is_some_and(|it| it == "cc" || it == "cpp");
        let mut compiler = self.toolchain.command(is_cxx);
        compiler
            .current_dir(testbin(""))
            .arg("-g")
            .arg(&self.source);
        if self.toolchain != Toolchain::Rustc {
            compiler.args(["-O1", "-I."]).args(self.harness_main());
            compiler.args(self.glibc_flags.split_whitespace());
        }
        compiler.args(&self.flags).envs(self.environment.clone());
        compiler
    }

    fn harness_main(&self) -> Option<&str> {
        let text = fs::read_to_string(&self.source).unwrap();
        let needs_main = text.contains("LLVMFuzzerTestOneInput") && !text.contains("int main(");
        needs_main.then_some(if self.file_main {
            "file_main.c"
        } else {
            "-fsanitize=fuzzer"
        })
    }

    /// All Rust targets take turns in one project, so that the `afl` crate is compiled once.
    fn build_with_cargo(&self, binary: &Path) {
        let project = cache("cargo-afl");
        let _lock = lock(&project);
        let manifest = format!(
            "[package]\nname = 'testbin'\nedition = '2024'\n[workspace]\n\
             [[bin]]\nname = 'testbin'\npath = {:?}\n[dependencies]\nafl = '=0.18.2'\n",
            self.source
        );
        fs::write(project.join("Cargo.toml"), manifest).unwrap();
        let mut cargo = self.toolchain.command(false);
        cargo.current_dir(&project).args(["--target-dir", "target"]);
        run(cargo.args(&self.flags).envs(self.environment.clone())).expect_success();
        // Not copied here: a child forked meanwhile would hold the file open, and busy to execute.
        let built = project.join("target/debug/testbin");
        run(command("cp").arg(built).arg(binary)).expect_success();
    }
}

impl Toolchain {
    /// The bare compiler, for tests that need a command line of their own.
    pub fn command(self, is_cxx: bool) -> Command {
        if let Some(compiler) = self.cross_command() {
            return compiler;
        }
        let pick = |c, cxx| if is_cxx { cxx } else { c };
        let afl = |c, cxx| command(Afl::V404.path(pick(c, cxx)));
        let mut compiler = match self {
            Self::AflLto => afl("afl-clang-lto", "afl-clang-lto++"),
            Self::AflGcc => afl("afl-gcc", "afl-g++"),
            Self::Afl404 | Self::Afl440 | Self::CmpLog404 | Self::CmpLog440 => {
                afl("afl-clang-fast", "afl-clang-fast++")
            }
            Self::RfuzzGcc | Self::RfuzzClang => rfuzz(),
            Self::Gcc => command(pick("gcc", "g++")),
            Self::Clang => command(pick("clang", "clang++")),
            Self::CargoAfl => command("cargo"),
            Self::Rustc => command("rustc"),
        };
        let wrapped = |c, cxx| [("RFUZZ_CC", c), ("RFUZZ_CXX", cxx)];
        match self {
            Self::Afl440 => compiler.env("AFL_PATH", runtime_440()),
            Self::CmpLog440 => compiler
                .env("AFL_PATH", runtime_440())
                .env("AFL_LLVM_CMPLOG", "1"),
            Self::CmpLog404 => compiler.env("AFL_LLVM_CMPLOG", "1"),
            Self::RfuzzGcc => compiler.arg(pick("cc", "c++")).envs(wrapped("gcc", "g++")),
            Self::RfuzzClang => compiler
                .arg(pick("cc", "c++"))
                .envs(wrapped("clang", "clang++")),
            Self::CargoAfl => compiler.args(["afl", "build"]),
            Self::Rustc => compiler.arg("--edition=2024"),
            _ => &mut compiler,
        };
        compiler
    }

    /// Debian has only AFL++ 4.04c for other processors.
    fn cross_command(self) -> Option<Command> {
        let gcc = env::var_os(CROSS_GCC)?;
        Some(match self {
            Self::Afl404 | Self::Afl440 => command(env::var_os(CROSS_AFL_CC)?),
            Self::Gcc => command(gcc),
            Self::RfuzzGcc => {
                let mut compiler = rfuzz();
                compiler.arg("cc").env("RFUZZ_CC", gcc);
                compiler
            }
            _ => panic!("{self:?} has no cross compiler"),
        })
    }
}

/// Debian's LLVM passes beside the 4.40c runtime, since cargo-afl builds no passes.
fn runtime_440() -> PathBuf {
    let folder = cache("runtime-440");
    let _lock = lock(&folder);
    let [debian, current] = [Afl::V404, Afl::V440].map(|afl| afl.prefix().join("lib/afl"));
    let mut parts = files_in(&debian);
    parts.retain(|file| file.extension().is_some_and(|it| it == "so" || it == "txt"));
    parts.extend(["afl-compiler-rt.o", "libAFLDriver.a"].map(|name| current.join(name)));
    for part in parts {
        let link = folder.join(part.file_name().unwrap());
        if fs::read_link(&link).ok().as_ref() != Some(&part) {
            let _ = fs::remove_file(&link);
            symlink(part, link).unwrap();
        }
    }
    folder
}

fn cache(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn lock(folder: &Path) -> Flock<File> {
    Flock::lock(File::open(folder).unwrap(), FlockArg::LockExclusive).unwrap()
}

//! Gets the embedded library into a target, if the target can take it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use object::elf::{DT_NEEDED, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{Architecture, Endianness, ReadCache};

use super::abi::{LIBRARY_FD, RING_FD};
use super::ring::{FIXED_LEN, Ring};
use crate::target::environment::Environment;
use crate::target::program::Mark;
use crate::target::spawner::{Extras, Spawner};
use crate::target::spec::Launcher;

/// Empty where the accelerator is not supported.
const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/librfuzz-accel.so"));
const OWN_ARCHITECTURE: Architecture = match cfg!(target_arch = "aarch64") {
    true => Architecture::Aarch64,
    false => Architecture::X86_64,
};
/// Names another build of the library. Tests load broken ones, to see that audits catch them.
const OTHER_LIBRARY: &str = "__RFUZZ_ACCEL_LIBRARY";
/// The library's image, and a virgin map of ordinary size.
const OTHER_ADDRESS_SPACE: usize = 512 << 10;

/// Why the library cannot be loaded into this target, if it cannot.
pub fn obstacle(spawner: &Spawner) -> Option<&'static str> {
    let spec = &spawner.spec;
    let reasons = [
        (LIBRARY.is_empty(), "it needs glibc, on x86-64 or AArch64"),
        (spec.uninstrumented, "the target is not instrumented"),
        (
            spec.launcher != Launcher::None,
            "an emulator runs the target",
        ),
        (spec.execs_each_run(), "there is no forkserver"),
        (
            spec.input.sent_by_plugin,
            "a custom mutator sends the inputs",
        ),
        (!Path::new("/proc/self/fd").exists(), "/proc is not mounted"),
    ];
    let ruled_out = reasons.into_iter().find(|&(holds, _)| holds);
    if let Some((_, reason)) = ruled_out {
        return Some(reason);
    }
    match (
        spawner.program.architecture(),
        Linking::of(&spawner.program.path),
    ) {
        (None, _) => Some("the target is not an ELF executable"),
        (Some(Architecture::I386 | Architecture::X86_64_X32 | Architecture::Arm), _) => {
            Some("the target is a 32-bit program")
        }
        (Some(OWN_ARCHITECTURE), Some(linking)) => match linking.interpreter {
            None => Some("the target is statically linked"),
            Some(path) if is_glibcs_loader(&path) => None,
            Some(_) => Some("the target's libc is not glibc"),
        },
        _ => Some("the target is built for another processor than rfuzz"),
    }
}

/// Up to glibc 2.33, the usual name is a link to one like `ld-2.31.so`.
fn is_glibcs_loader(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    name.starts_with(b"ld-linux-") || name.starts_with(b"ld-2.")
}

/// What to start the target with. The library has no file, so no mount option can stop it.
pub fn extras(spawner: &Spawner, ring: &Ring) -> io::Result<Extras> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let mut library = File::from(memfd_create(c"rfuzz-accel", flags)?);
    match spawner.spec.variable(OTHER_LIBRARY) {
        Some(path) => library.write_all(&std::fs::read(path)?)?,
        None => library.write_all(LIBRARY)?,
    }
    let seals = SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_SHRINK;
    fcntl(&library, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(Extras {
        preload: Some(format!("/proc/self/fd/{LIBRARY_FD}").into()),
        variables: asan_options(spawner).into_iter().collect(),
        descriptors: vec![
            (library.into(), LIBRARY_FD),
            (ring.file().try_clone()?.into(), RING_FD),
        ],
        address_space: (FIXED_LEN + OTHER_ADDRESS_SPACE) as u64,
    })
}

/// A shared ASan runtime refuses to follow a preloaded library, lest that hide its interceptors.
/// Ours pass every call on.
fn asan_options(spawner: &Spawner) -> Option<(OsString, OsString)> {
    const NAME: &str = "ASAN_OPTIONS";
    if !spawner.program.has(Mark::AddressSanitizer)
        || !Linking::of(&spawner.program.path)?.needs_asan
    {
        return None;
    }
    let variables = Environment::new(&spawner.spec, &spawner.program).into_pairs();
    let given = variables.into_iter().find(|(name, _)| name == NAME);
    let mut options = given.unwrap_or_default().1;
    options.push(":verify_asan_link_order=0");
    Some((NAME.into(), options))
}

/// What a 64-bit ELF file asks of the dynamic loader.
struct Linking {
    interpreter: Option<Vec<u8>>,
    needs_asan: bool,
}

impl Linking {
    fn of(path: &Path) -> Option<Self> {
        let data = &ReadCache::new(File::open(path).ok()?);
        let header = FileHeader64::<Endianness>::parse(data).ok()?;
        let endian = header.endian().ok()?;
        let mut segments = header.program_headers(endian, data).ok()?.iter();
        let interpreter = segments.find_map(|segment| segment.interpreter(endian, data).ok()?);
        let needs_asan = || {
            let sections = header.sections(endian, data).ok()?;
            let (entries, link) = sections.dynamic(endian, data).ok()??;
            let strings = sections.strings(endian, data, link).ok()?;
            let needed = entries.iter().filter(|it| it.tag(endian) == DT_NEEDED);
            let mut names = needed.filter_map(|entry| entry.string(endian, strings).ok());
            Some(names.any(|name| memchr::memmem::find(name, b"asan").is_some()))
        };
        Some(Self {
            interpreter: interpreter.map(<[u8]>::to_vec),
            needs_asan: needs_asan().unwrap_or(true),
        })
    }
}

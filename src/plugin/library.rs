//! A custom mutator in a shared library, called through AFL++'s C interface.
//!
//! The library runs in our process and is trusted to keep to that interface.

use std::ffi::{CStr, OsString, c_char, c_int, c_uint, c_void};
use std::mem::{ManuallyDrop, transmute};
use std::path::{Path, PathBuf};
use std::ptr::{self, NonNull};
use std::time::Duration;

use anyhow::{Context, Result};
use libloading::os::unix::{self, RTLD_NOW};

use super::guard::{self, CallSite};
use super::hook::{Arguments, Backend, Hook};
use crate::batch::MAX_INPUT_LEN;
use crate::config::Config;
use crate::problem::Problem;

/// `init` is given AFL++'s internal state, which many mutators keep or peek at. They get zeros,
/// more than any version's state has.
const STAND_IN_STATE_LEN: usize = 16 << 20;

/// Room for a call of a solver, and short enough that a hang is reported while someone is watching.
const CALL_LIMIT: Duration = Duration::from_secs(30);
/// A mutator may load a grammar or a model at first.
const START_LIMIT: Duration = Duration::from_secs(120);

// "C-unwind" lets an exception reach C++'s own handler, which prints its message and aborts.
type State = *mut c_void;
type Out = *mut *mut u8;
type Init = unsafe extern "C-unwind" fn(*mut c_void, c_uint) -> State;
type QueueNewEntry = unsafe extern "C-unwind" fn(State, *const u8, *const u8) -> u8;
type QueueGet = unsafe extern "C-unwind" fn(State, *const u8) -> u8;
type InitTrim = unsafe extern "C-unwind" fn(State, *mut u8, usize) -> c_int;
type Trim = unsafe extern "C-unwind" fn(State, Out) -> usize;
type PostTrim = unsafe extern "C-unwind" fn(State, u8) -> c_int;
type FuzzCount = unsafe extern "C-unwind" fn(State, *const u8, usize) -> c_uint;
type Fuzz = unsafe extern "C-unwind" fn(State, *mut u8, usize, Out, *mut u8, usize, usize) -> usize;
type HavocMutation = unsafe extern "C-unwind" fn(State, *mut u8, usize, Out, usize) -> usize;
type Probability = unsafe extern "C-unwind" fn(State) -> u8;
type PostProcess = unsafe extern "C-unwind" fn(State, *mut u8, usize, Out) -> usize;
type FuzzSend = unsafe extern "C-unwind" fn(State, *const u8, usize);
type Describe = unsafe extern "C-unwind" fn(State, usize) -> *const c_char;
type Introspection = unsafe extern "C-unwind" fn(State) -> *const c_char;
type Notify = unsafe extern "C-unwind" fn(State);
/// `afl_postprocess`, the one function of an `AFL_POST_LIBRARY`.
type OldPostProcess = unsafe extern "C-unwind" fn(*mut u8, *mut c_uint) -> *mut u8;

/// Memory that a mutator may write to, to the length of the longest input, and keep pointers into.
struct Buffer(Vec<u8>);

impl Buffer {
    fn new() -> Self {
        Self(vec![0; MAX_INPUT_LEN + 1])
    }

    /// A zero follows the bytes, which paths need and careless parsers welcome.
    fn hold(&mut self, bytes: &[u8]) -> (*mut u8, usize) {
        let len = bytes.len().min(MAX_INPUT_LEN);
        self.0[..len].copy_from_slice(&bytes[..len]);
        self.0[len] = 0;
        (self.0.as_mut_ptr(), len)
    }
}

pub struct Library {
    /// Indexed by hook, like `functions`.
    sites: &'static [CallSite],
    functions: [Option<NonNull<c_void>>; Hook::ALL.len()],
    state: State,
    /// The entry being trimmed or fuzzed, which must outlast the calls made for each run.
    entry: Buffer,
    first: Buffer,
    second: Buffer,
    /// `post_run` has failed, and the next call returns the error.
    owes_error: bool,
}

enum Returned {
    Number(i64),
    Bytes(usize),
    Text(*const c_char),
}

/// Readies the process for libraries. To be called before the first is opened, as its threads may
/// read the environment.
pub fn prepare(paths: &[PathBuf], variables: &[(OsString, OsString)]) -> Result<()> {
    for (name, value) in variables {
        // SAFETY: this is start-up, and the threads that exist by now run only Rust code, which
        // reads the environment under the same lock.
        unsafe { std::env::set_var(name, value) };
    }
    let names: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
    guard::install(names.join(" or "))
}

impl Library {
    /// Loads it for good, as it may leave threads and exit handlers behind.
    pub fn open(path: &Path, config: &Config) -> Result<Self> {
        let name = &*path.display().to_string().leak();
        let site = |function, hook| CallSite {
            library: name,
            function,
            limit: time_limit(hook, config),
        };
        let nearby = Path::new(".").join(path);
        let location = if nearby.is_file() { &nearby } else { path };
        let constructors = Box::leak(Box::new(site("its constructors", Hook::Init)));
        // SAFETY: running the library's constructors is what the user asked for, and a jump out of
        // them leaks only a copy of the path.
        let library = unsafe {
            guard::call(constructors, || {
                unix::Library::open(Some(location), RTLD_NOW)
            })
        };
        guard::check()?;
        let library = library.with_context(|| format!("stopped before {name} was loaded"))?;
        let library = ManuallyDrop::new(library.map_err(|error| unloadable(name, &error))?);
        let find = |symbol: &str| {
            // SAFETY: the address is only stored here. `invoke` gives it its type.
            let address = unsafe { library.get::<*mut c_void>(symbol) };
            NonNull::new(*address.ok()?)
        };
        let mut functions = Hook::ALL.map(|hook| find(&format!("afl_custom_{}", hook.name())));
        let fuzz = &mut functions[Hook::Fuzz as usize];
        *fuzz = fuzz.or_else(|| find("afl_custom_mutator"));
        if functions[Hook::Init as usize].is_none() {
            functions.fill(None);
            functions[Hook::PostProcess as usize] =
                Some(find("afl_postprocess").ok_or_else(|| {
                    Problem::new(format!("the custom mutator {name} has no afl_custom_init"))
                        .cure("define it, with extern \"C\" in C++, and do not hide its symbol")
                })?);
        }
        Ok(Self {
            sites: Vec::from(Hook::ALL.map(|hook| site(hook.name(), hook))).leak(),
            functions,
            state: ptr::null_mut(),
            entry: Buffer::new(),
            first: Buffer::new(),
            second: Buffer::new(),
            owes_error: false,
        })
    }

    /// # Safety
    ///
    /// `function` must be the library's function for `hook`, with the signature that AFL++ gives it.
    unsafe fn invoke(
        &mut self,
        hook: Hook,
        function: State,
        arguments: Arguments,
        out: Out,
    ) -> Returned {
        use Returned::{Bytes, Number, Text};
        let (input, len) = match hook {
            Hook::InitTrim | Hook::FuzzCount | Hook::Fuzz => self.entry.hold(arguments.first),
            _ => self.first.hold(arguments.first),
        };
        let second = arguments.second.map(|bytes| self.second.hold(bytes));
        let (other, other_len) = second.unwrap_or((ptr::null_mut(), 0));
        let (state, number) = (self.state, arguments.number);
        macro_rules! call {
            ($signature:ty: $($argument:expr),*) => {
                // SAFETY: the caller vouches for the signature, and each pointer is to a buffer
                // that lives as long as `self`, or is the library's own.
                unsafe { transmute::<State, $signature>(function)($($argument),*) }
            };
        }
        match hook {
            Hook::Init => {
                let stand_in = vec![0u64; STAND_IN_STATE_LEN / 8]
                    .leak()
                    .as_mut_ptr()
                    .cast();
                self.state = call!(Init: stand_in, number as c_uint);
                Number(0)
            }
            Hook::QueueNewEntry => Number(call!(QueueNewEntry: state, input, other).into()),
            Hook::QueueGet => Number(call!(QueueGet: state, input).into()),
            Hook::InitTrim => Number(call!(InitTrim: state, input, len).into()),
            Hook::Trim => Bytes(call!(Trim: state, out)),
            Hook::PostTrim => Number(call!(PostTrim: state, number as u8).into()),
            Hook::FuzzCount => Number(call!(FuzzCount: state, input, len).into()),
            Hook::Fuzz => Bytes(call!(Fuzz: state, input, len, out, other, other_len, number)),
            Hook::HavocMutation => Bytes(call!(HavocMutation: state, input, len, out, number)),
            Hook::HavocMutationProbability => Number(call!(Probability: state).into()),
            Hook::PostProcess if self.has(Hook::Init) => {
                Bytes(call!(PostProcess: state, input, len, out))
            }
            Hook::PostProcess => {
                let mut len = len as c_uint;
                let processed = call!(OldPostProcess: input, &raw mut len);
                // SAFETY: `out` points to the caller's variable.
                unsafe { out.write(processed) };
                Bytes(len as usize)
            }
            Hook::FuzzSend => {
                call!(FuzzSend: state, input, len);
                Number(0)
            }
            Hook::Describe => Text(call!(Describe: state, number)),
            Hook::Introspection => Text(call!(Introspection: state)),
            Hook::SpliceOptout | Hook::PostRun | Hook::Deinit => {
                call!(Notify: state);
                Number(0)
            }
        }
    }
}

impl Backend for Library {
    fn has(&self, hook: Hook) -> bool {
        self.functions[hook as usize].is_some()
    }

    fn call(&mut self, hook: Hook, arguments: Arguments, output: &mut Vec<u8>) -> Result<i64> {
        let Some(function) = self.functions[hook as usize] else {
            return Ok(0);
        };
        let mut out = ptr::null_mut();
        let site = &self.sites[hook as usize];
        let work = || {
            // SAFETY: `open` looked the function up by this hook's name.
            let bytes =
                match unsafe { self.invoke(hook, function.as_ptr(), arguments, &raw mut out) } {
                    Returned::Number(number) => return number,
                    Returned::Bytes(len) if !out.is_null() => {
                        // SAFETY: the mutator says that `out` has this many bytes until its next call.
                        unsafe { std::slice::from_raw_parts(out, len.min(MAX_INPUT_LEN)) }
                    }
                    Returned::Text(text) if !text.is_null() => {
                        // SAFETY: the mutator returned a C string that lasts until its next call.
                        unsafe { CStr::from_ptr(text) }.to_bytes()
                    }
                    _ => &[],
                };
            bytes.clone_into(output);
            0
        };
        // SAFETY: `work` holds nothing, and a copy from a bad pointer leaves `output` valid.
        if let Some(number) = unsafe { guard::call(site, work) } {
            return Ok(number);
        }
        output.clear();
        match hook {
            // These come between a run and the saving of what it found.
            Hook::PostRun if !std::mem::replace(&mut self.owes_error, true) => Ok(0),
            Hook::Describe | Hook::Introspection | Hook::Deinit => Ok(0),
            _ => guard::check().map(|()| 0),
        }
    }
}

fn time_limit(hook: Hook, config: &Config) -> Duration {
    let usual = if hook == Hook::Init {
        START_LIMIT
    } else {
        CALL_LIMIT
    };
    // A hook may wait for the target, as `fuzz_send` does.
    let run = config.timeouts.run.max(config.timeouts.hang);
    (config.plugins.timeout).unwrap_or(usual.saturating_add(run.unwrap_or_default()))
}

fn unloadable(name: &str, error: &libloading::Error) -> Problem {
    let reason =
        std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string);
    let cure = if reason.contains("undefined symbol") {
        "link what it needs into it: rfuzz exports none of afl-fuzz's internal functions"
    } else {
        "check the path, and build it with -shared -fPIC"
    };
    Problem::new(format!("cannot load the custom mutator {name}"))
        .evidence(reason)
        .cure(cure)
}

//! Reads a compiler's command line, just far enough to know what it links.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

/// Options whose value is the next word, which is therefore no input.
const TAKES_VALUE: &str = "-o -x -A -B -D -I -L -T -U -e -u -z -MF -MJ -MQ -MT -Xassembler -Xclang \
    -Xpreprocessor -aux-info -dumpbase -dumpdir -idirafter -imacros -imultilib -include \
    -include-pch -iprefix -iquote -isysroot -isystem -iwithprefix -iwithprefixbefore -mllvm \
    -specs -target -wrapper --param --serialize-diagnostics --sysroot";
const STOPS_BEFORE_LINKING: &str =
    "-c -E -M -MM -S -r -emit-ast -fsyntax-only --analyze --precompile";
/// Options that the runtime must be compiled with too, as prefixes.
const CHOOSES_ABI: &str = "-m32 -m64 -mx32 -mabi= -mfloat-abi= -mbig-endian -mlittle-endian -specs \
    --specs -target --target= --sysroot -isysroot --gcc-toolchain= -fcf-protection -fuse-ld=";
/// Options that show or replace the compiler's steps. Build systems parse what `-v` prints.
const CONCERNS_STEPS: &str = "-v --verbose -### -wrapper";
const HEADER_EXTENSIONS: &str = "h hh hp hpp hxx h++ H HPP tcc";
/// Response files may name each other, in a circle too.
const DEEPEST_RESPONSE_FILE: usize = 8;

/// What a link makes, which decides how much of the runtime it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Product {
    Library,
    Program,
    /// A program that may lack a `main`.
    Harness,
}

#[derive(Debug, Default)]
pub struct Invocation {
    /// The user's words, less the `fuzzer` sanitizers.
    pub words: Vec<OsString>,
    pub abi: Vec<OsString>,
    /// False for a question such as `--version`.
    pub has_inputs: bool,
    pub has_sanitizer: bool,
    /// The compiler must run its steps itself, and only once.
    pub needs_driver: bool,
    has_linker_inputs: bool,
    stops_before_linking: bool,
    is_shared: bool,
    is_harness: bool,
    /// The value of the last `-x`.
    language: Option<String>,
}

impl Invocation {
    pub fn read(words: impl IntoIterator<Item = OsString>) -> Self {
        let mut invocation = Self::default();
        invocation.words = invocation.take_in(words, 0);
        invocation
    }

    pub fn product(&self) -> Option<Product> {
        let product = match (self.is_shared, self.is_harness) {
            (true, _) => Product::Library,
            (false, true) => Product::Harness,
            (false, false) => Product::Program,
        };
        (self.has_linker_inputs && !self.stops_before_linking).then_some(product)
    }

    /// Notes what the words say, and gives those to pass on.
    fn take_in(
        &mut self,
        words: impl IntoIterator<Item = OsString>,
        depth: usize,
    ) -> Vec<OsString> {
        let mut kept = Vec::new();
        let mut words = words.into_iter();
        while let Some(word) = words.next() {
            let text = word.to_string_lossy().into_owned();
            if let Some(list) = text.strip_prefix("-fsanitize=") {
                kept.extend(self.take_sanitizers(list, true));
            } else if let Some(list) = text.strip_prefix("-fno-sanitize=") {
                kept.extend(self.take_sanitizers(list, false));
            } else if let Some(inner) =
                response_file(&word).filter(|_| depth < DEEPEST_RESPONSE_FILE)
            {
                // The file is there because the line may be too long, so it stays if it can.
                let rewritten = self.take_in(inner.clone(), depth + 1);
                kept.extend(if rewritten == inner {
                    vec![word]
                } else {
                    rewritten
                });
            } else {
                let takes_value = listed(TAKES_VALUE, &text) || text == "-Xlinker" || text == "-l";
                let value = takes_value.then(|| words.next()).flatten();
                self.note(&text, value.as_deref());
                if CHOOSES_ABI
                    .split(' ')
                    .any(|prefix| text.starts_with(prefix))
                {
                    self.abi
                        .extend([word.clone()].into_iter().chain(value.clone()));
                }
                kept.extend([word].into_iter().chain(value));
            }
        }
        kept
    }

    fn note(&mut self, word: &str, value: Option<&OsStr>) {
        if let Some(glued) = word.strip_prefix("-x") {
            let language = value.map_or(glued.into(), OsStr::to_string_lossy);
            self.language = Some(language.into_owned()).filter(|it| it != "none");
        } else if word == "-" || !word.starts_with('-') {
            self.has_inputs = true;
            self.has_linker_inputs |= !self.is_header(word);
        } else if word.starts_with("-l") {
            self.has_inputs = true;
            self.has_linker_inputs = true;
        }
        self.stops_before_linking |= listed(STOPS_BEFORE_LINKING, word) || word == "-Wl,-r";
        // A response file that is still here may be a pipe. clang's driver itself writes -MJ's file.
        self.needs_driver |=
            listed(CONCERNS_STEPS, word) || word.starts_with('@') || word.starts_with("-MJ");
        self.is_shared |= listed("-shared --shared -Wl,-shared -Wl,--shared", word);
    }

    /// A header is only precompiled.
    fn is_header(&self, file: &str) -> bool {
        let extension = Path::new(file).extension().and_then(OsStr::to_str);
        match &self.language {
            Some(language) => language.ends_with("-header"),
            None => extension.is_some_and(|it| listed(HEADER_EXTENSIONS, it)),
        }
    }

    /// Gives the flag without `fuzzer` and `fuzzer-no-link`, whose work is ours.
    fn take_sanitizers(&mut self, list: &str, enabled: bool) -> Option<OsString> {
        let (ours, others): (Vec<_>, Vec<_>) = list
            .split(',')
            .partition(|name| listed("fuzzer fuzzer-no-link", name));
        if ours.contains(&"fuzzer") {
            self.is_harness = enabled;
        }
        self.has_sanitizer |= enabled && !others.is_empty();
        let flag = if enabled {
            "-fsanitize"
        } else {
            "-fno-sanitize"
        };
        (!others.is_empty()).then(|| format!("{flag}={}", others.join(",")).into())
    }
}

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|item| item == word)
}

fn response_file(word: &OsStr) -> Option<Vec<OsString>> {
    let path = OsStr::from_bytes(word.as_bytes().strip_prefix(b"@")?);
    // Reading a pipe would leave nothing for the compiler.
    let content = fs::metadata(path).ok()?.is_file().then(|| fs::read(path))?;
    let words = shlex::bytes::split(&content.ok()?)?;
    Some(words.into_iter().map(OsString::from_vec).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Invocation {
        Invocation::read(line.split(' ').map(OsString::from))
    }

    #[test]
    fn only_links_get_a_runtime() {
        for (line, product) in [
            ("a.c -o a", Some(Product::Program)),
            ("-x c - -MD -MF a.d", Some(Product::Program)),
            ("-o a -L. -lwhole", Some(Product::Program)),
            ("-x c-header a.h -x none b.c", Some(Product::Program)),
            ("-fsanitize=fuzzer-no-link a.o", Some(Product::Program)),
            (
                "-fsanitize=fuzzer -fno-sanitize=fuzzer a.o",
                Some(Product::Program),
            ),
            (
                "-fsanitize=address,fuzzer a.o -Xlinker -E",
                Some(Product::Harness),
            ),
            ("-shared -fsanitize=fuzzer a.o", Some(Product::Library)),
            ("-c a.c", None),
            ("-E a.c", None),
            ("-MM a.c", None),
            ("-r a.o b.o -o c.o", None),
            ("a.hpp -o a.gch", None),
            ("-xc++-header a.inc", None),
            ("-v -I include -o out", None),
            ("-Wl,--version", None),
        ] {
            assert_eq!(read(line).product(), product, "{line}");
        }
    }

    #[test]
    fn only_the_fuzzer_sanitizers_are_taken_out() {
        let mixed = read("-fsanitize=address,fuzzer,undefined a.c");
        assert_eq!(mixed.words, ["-fsanitize=address,undefined", "a.c"]);
        assert!(mixed.has_sanitizer);
        let alone = read("-fsanitize=fuzzer a.c");
        assert_eq!(alone.words, ["a.c"]);
        assert!(!alone.has_sanitizer);
    }

    #[test]
    fn the_abi_is_noted_with_its_values() {
        let invocation = read("-m32 -O2 --sysroot /cross -mavx2 a.c");
        assert_eq!(invocation.abi, ["-m32", "--sysroot", "/cross"]);
    }

    #[test]
    fn a_response_file_is_opened_up_only_when_it_must_change() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let word = format!("@{}", file.path().display());
        fs::write(&file, "-shared 'a b.o'\n").unwrap();
        assert_eq!(read(&word).words, [word.as_str()]);
        assert_eq!(read(&word).product(), Some(Product::Library));
        fs::write(&file, "-fsanitize=fuzzer 'a b.o'\n").unwrap();
        assert_eq!(read(&word).words, ["a b.o"]);
        fs::write(&file, &word).unwrap();
        assert_eq!(read(&word).words, [word.as_str()]);
    }
}

//! A confined target's working directory, in which relative paths find what they find in the user's.
//!
//! It holds a link to each entry of the user's. What the arguments name may be an output, which a
//! link would not accept: so such a file is copied, and such a folder is mirrored in turn.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use super::swept_folder::{Original, SweptFolder};
use crate::target::spec::TargetSpec;

/// Each costs a link at every start of the target.
const MAX_ENTRIES: usize = 2000;
/// A copy that a run changes is made again for the next.
const MAX_COPY_BYTES: u64 = 1 << 20;

/// Mirrors `base` at or below `root`, which must not exist. `places` are writable as they are.
pub fn create(
    root: &Path,
    base: &Path,
    spec: &TargetSpec,
    places: &[PathBuf],
) -> io::Result<SweptFolder> {
    let variables = spec.environment.iter().chain(&spec.extra_environment);
    let others = (variables.map(|(_, value)| value.as_os_str()))
        .chain([spec.program.as_os_str()])
        .chain(spec.input.file.as_deref().map(Path::as_os_str));
    let arguments = Vec::from_iter(spec.args.iter().flat_map(|it| relative_paths(it)));
    let all = Vec::from_iter(others.flat_map(relative_paths).chain(arguments.clone()));
    let mirror = Mirror {
        arguments: arguments.iter().map(|it| resolve(base, it)).collect(),
        mentioned: all.iter().map(|it| resolve(base, it)).collect(),
        places,
    };

    let ups = |path: &&Path| {
        let steps = path.components();
        steps.filter(|it| *it == Component::ParentDir).count()
    };
    let height = all.iter().map(ups).max().unwrap_or(0);
    let lineage = Vec::from_iter(base.ancestors().take(height + 1));
    let mut path = root.to_owned();
    // The target cannot write in the folders above its own, so they need no sweeps.
    for pair in lineage.windows(2).rev() {
        let (inner, outer) = (pair[0].file_name().unwrap_or_default(), pair[1]);
        fs::create_dir(&path)?;
        for name in mirror.names_in(outer).iter().filter(|it| *it != inner) {
            symlink(outer.join(name), path.join(name))?;
        }
        path.push(inner);
    }
    SweptFolder::create(path, mirror.contents_of(base), spec.user)
}

/// Says so if the mirror of `base` lacks entries.
pub fn gap(base: &Path) -> Option<String> {
    (base.read_dir().ok()?.nth(MAX_ENTRIES).is_some()).then(|| {
        format!(
            "this folder has over {MAX_ENTRIES} entries, so relative paths find only those that \
             the confined target's command or variables name"
        )
    })
}

struct Mirror<'a> {
    /// What the target's arguments may name.
    arguments: Vec<PathBuf>,
    /// That, and what its own path and its variables may name.
    mentioned: Vec<PathBuf>,
    places: &'a [PathBuf],
}

impl Mirror<'_> {
    fn names_in(&self, folder: &Path) -> BTreeSet<OsString> {
        let below = (self.mentioned.iter()).filter_map(|it| it.strip_prefix(folder).ok());
        let named = below.filter_map(|it| it.iter().next());
        let mut names = listing(folder).unwrap_or_default();
        names.extend((named.filter(|it| folder.join(it).exists())).map(OsString::from));
        names
    }

    fn contents_of(&self, folder: &Path) -> Vec<(OsString, Original)> {
        let describe = |name: OsString| {
            let original = self.original(folder.join(&name));
            (name, original)
        };
        self.names_in(folder).into_iter().map(describe).collect()
    }

    fn original(&self, path: PathBuf) -> Original {
        let is_writable = || {
            let real = path.canonicalize().unwrap_or_default();
            self.places.iter().any(|place| real.starts_with(place))
        };
        if !self.arguments.iter().any(|it| it.starts_with(&path)) || is_writable() {
            return Original::Link(path);
        }
        match path.metadata() {
            Ok(facts) if facts.is_dir() && listing(&path).is_some() => {
                Original::Folder(self.contents_of(&path))
            }
            // A program finds its libraries by its own path, and the mirror may be mounted `noexec`.
            Ok(facts)
                if facts.is_file()
                    && facts.len() <= MAX_COPY_BYTES
                    && facts.mode() & 0o111 == 0
                    && fs::File::open(&path).is_ok() =>
            {
                Original::Copy(path)
            }
            _ => Original::Link(path),
        }
    }
}

/// None if it is too long, or cannot be read.
fn listing(folder: &Path) -> Option<BTreeSet<OsString>> {
    let entries = folder.read_dir().ok()?.flatten().take(MAX_ENTRIES + 1);
    let names = BTreeSet::from_iter(entries.map(|entry| entry.file_name()));
    (names.len() <= MAX_ENTRIES).then_some(names)
}

/// All that may be a relative path in a word such as `x`, `-Ix`, `--config=x`, `@x` or `x:y`.
fn relative_paths(word: &OsStr) -> impl Iterator<Item = &Path> {
    let word = word.as_bytes();
    let parts = word.split(|byte| b"=:,;@<>'\" ".contains(byte));
    let values = parts.flat_map(|part| match part {
        [b'-', _, glued @ ..] => [part, glued],
        _ => [part, &[]],
    });
    let after_equals = word.splitn(2, |byte| *byte == b'=').nth(1);
    let texts = values.chain([word]).chain(after_equals);
    texts
        .filter(|text| !text.is_empty())
        .map(|text| Path::new(OsStr::from_bytes(text)))
        .filter(|path| path.is_relative())
}

fn resolve(base: &Path, relative: &Path) -> PathBuf {
    let mut path = base.to_owned();
    for step in relative.components() {
        match step {
            Component::ParentDir => drop(path.pop()),
            Component::Normal(name) => path.push(name),
            _ => {}
        }
    }
    path
}

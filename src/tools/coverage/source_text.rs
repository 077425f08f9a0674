//! The text of the source files, and short names for them.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::log;
use crate::source_coverage::SourceCoverage;
use crate::store::read;
use crate::ui::text::plural;

/// Several times the largest amalgamated source.
const LARGEST_FILE: u64 = 64 << 20;

pub struct SourceText {
    bytes: Vec<u8>,
    lines: Vec<Range<u32>>,
}

impl SourceText {
    fn read(path: &Path) -> Option<Self> {
        let bytes = read::bounded(path, LARGEST_FILE).ok()?;
        let unended = (!bytes.ends_with(b"\n")).then_some(bytes.len());
        let mut start = 0;
        let ends = memchr::memchr_iter(b'\n', &bytes).chain(unended);
        let lines = ends.map(|end| std::mem::replace(&mut start, end as u32 + 1)..end as u32);
        Some(Self {
            lines: lines.collect(),
            bytes,
        })
    }

    pub fn line_count(&self) -> u32 {
        self.lines.len() as u32
    }

    /// The first line is 1.
    pub fn line(&self, number: u32) -> Option<String> {
        let range = self.lines.get(number.checked_sub(1)? as usize)?;
        let text = String::from_utf8_lossy(&self.bytes[range.start as usize..range.end as usize]);
        Some(text.trim_end().into())
    }
}

/// In the order of [`SourceCoverage::files`].
pub struct SourceTexts {
    pub texts: Vec<Option<SourceText>>,
    /// Each path from `root` on, or whole if it lies elsewhere.
    pub names: Vec<String>,
    /// The deepest folder that holds most of the code.
    pub root: PathBuf,
}

impl SourceTexts {
    /// Warns of files that are missing, or that may no longer match the binary.
    pub fn read(coverage: &SourceCoverage) -> Self {
        let paths = coverage.files.iter().map(|file| file.path.as_path());
        let texts: Vec<_> = paths.clone().map(SourceText::read).collect();
        let missing = paths.clone().zip(&texts).filter(|(_, text)| text.is_none());
        warn_of(
            missing.map(|(path, _)| path),
            "cannot be read",
            "if the sources have moved, pass --path-map OLD=NEW",
        );

        let changed = |path: &Path| path.metadata().and_then(|facts| facts.modified()).ok();
        let built = coverage.modules.iter().filter_map(|it| changed(it)).max();
        let newer = paths.clone().filter(|path| changed(path) > built);
        warn_of(
            newer,
            "may have changed since the build",
            "if lines look out of place, rebuild the target",
        );

        let root = root(coverage);
        let name = |path: &Path| {
            path.strip_prefix(&root)
                .unwrap_or(path)
                .display()
                .to_string()
        };
        Self {
            texts,
            names: paths.map(name).collect(),
            root,
        }
    }

    /// Without its indentation.
    pub fn line(&self, (file, line): (usize, u32)) -> Option<String> {
        Some(
            self.texts[file]
                .as_ref()?
                .line(line)?
                .trim_start()
                .replace('\t', " "),
        )
    }

    /// `parser.c:12`.
    pub fn place(&self, (file, line): (usize, u32)) -> String {
        format!("{}:{line}", self.names[file])
    }
}

fn warn_of<'a>(mut paths: impl Iterator<Item = &'a Path>, fault: &str, cure: &str) {
    if let Some(first) = paths.next() {
        let others = match paths.count() {
            0 => String::new(),
            count => format!(" and {}", plural(count, "other file", "other files")),
        };
        log::warn(format!("{}{others} {fault}; {cure}", first.display()));
    }
}

fn root(coverage: &SourceCoverage) -> PathBuf {
    let lines_under = |folder: &Path| -> usize {
        let inside = coverage
            .files
            .iter()
            .filter(|it| it.path.starts_with(folder));
        inside.map(|file| file.lines.len()).sum()
    };
    let enough = lines_under("".as_ref()) * 9 / 10;
    let largest = coverage.files.iter().max_by_key(|file| file.lines.len());
    let mut folders = largest
        .into_iter()
        .flat_map(|it| it.path.ancestors().skip(1));
    let root = folders.find(|folder| lines_under(folder) >= enough);
    root.filter(|it| it.parent().is_some())
        .map(Into::into)
        .unwrap_or_default()
}

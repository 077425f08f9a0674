//! Loads the dictionaries named by `-x`: files of quoted tokens, and directories of raw ones.

mod encoding;
mod line;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::{MAX_TOKEN_LEN, Token, tidy};
use crate::log;
use crate::omissions::{Omission, Omissions};
use crate::problem::Problem;

/// The largest dictionary file. The largest in common use is a hundredth of this.
const MAX_FILE_LEN: usize = 16 << 20;
/// A file that is no dictionary at all should not bury the rest of the log.
const MAX_WARNINGS: usize = 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

#[derive(Debug, Default)]
struct Dictionary {
    tokens: Vec<Token>,
    /// The first few, each naming its place and cause.
    warnings: Vec<String>,
    flaws: usize,
    /// Tokens of a higher level than was asked for.
    above_level: usize,
    omissions: Omissions,
}

/// The distinct tokens of all the dictionaries, shortest first. Bad lines are logged and skipped.
pub fn load_dictionaries(sources: &[(PathBuf, Option<u32>)]) -> Result<Vec<Token>, Problem> {
    let mut tokens = Vec::new();
    for (path, level) in sources {
        let mut dictionary = Dictionary::load(path, *level)?;
        tidy(&mut dictionary.tokens);
        dictionary.report(path);
        tokens.append(&mut dictionary.tokens);
    }
    tidy(&mut tokens);
    Ok(tokens)
}

impl Dictionary {
    fn load(path: &Path, level: Option<u32>) -> Result<Self, Problem> {
        let unreadable = |error: io::Error| {
            Problem::new(format!("cannot read the dictionary {}", shown(path)))
                .evidence(error.to_string())
                .cure("give -x a file of \"token\" lines, or a directory with one token per file")
        };
        if path.is_dir() {
            if level.is_some() {
                let what = format!(
                    "the dictionary {} is a directory, which has no levels",
                    shown(path)
                );
                return Err(Problem::new(what).cure("leave out the @level"));
            }
            return Self::from_directory(path).map_err(unreadable);
        }
        let file = read_up_to(path, MAX_FILE_LEN + 1)
            .and_then(unpacked)
            .map_err(unreadable)?;
        if file.len() > MAX_FILE_LEN {
            let limit = MAX_FILE_LEN >> 20;
            let what = format!(
                "the dictionary {} is over the limit of {limit} MiB",
                shown(path)
            );
            return Err(Problem::new(what).cure("keep the few thousand tokens that matter most"));
        }
        Ok(Self::parse(&file, &shown(path), level.unwrap_or(0)))
    }

    fn parse(file: &[u8], name: &str, max_level: u32) -> Self {
        let mut dictionary = Self::default();
        for (line, number) in encoding::lines(&encoding::decode(file)).zip(1..) {
            match line::parse(line) {
                Ok(Some(entry)) if entry.level <= max_level => {
                    if let Some(doubt) = entry.doubt {
                        dictionary.warn(format_args!("{name}:{number}: {doubt}"));
                    }
                    dictionary.tokens.push(entry.token);
                }
                Ok(Some(_)) => dictionary.above_level += 1,
                Ok(None) => {}
                Err(flaw) => dictionary.warn(format_args!("{name}:{number}: line skipped: {flaw}")),
            }
        }
        dictionary
    }

    fn from_directory(directory: &Path) -> io::Result<Self> {
        let entries = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
        let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        let mut dictionary = Self::default();
        for path in &paths {
            if let Some(reason) = Omission::of_file(path).filter(|&it| it != Omission::Cut) {
                dictionary.omissions.note(reason, path);
                continue;
            }
            let cause = match read_up_to(path, MAX_TOKEN_LEN + 1) {
                Ok(token) if token.len() <= MAX_TOKEN_LEN => {
                    dictionary.tokens.push(token);
                    continue;
                }
                Ok(_) => format!("a token may have at most {MAX_TOKEN_LEN} bytes"),
                Err(error) => error.to_string(),
            };
            dictionary.warn(format_args!("{}: file skipped: {cause}", shown(path)));
        }
        Ok(dictionary)
    }

    fn warn(&mut self, warning: std::fmt::Arguments) {
        self.flaws += 1;
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning.to_string());
        }
    }

    fn report(&mut self, path: &Path) {
        let name = shown(path);
        self.warnings.iter().for_each(log::warn);
        if self.flaws > self.warnings.len() {
            let more = self.flaws - self.warnings.len();
            log::warn(format!("{name}: {more} more warnings are not shown"));
        }
        std::mem::take(&mut self.omissions).report(&format!("Files of the dictionary {name}"));
        if self.above_level > 0 {
            let count = self.above_level;
            log::info(format!(
                "{name}: {count} skipped for a higher level; -x {name}@LEVEL loads them"
            ));
        }
        match self.tokens.len() {
            0 => log::warn(format!("the dictionary {name} has no usable tokens")),
            1 => log::info(format!("Loaded 1 token from {name}")),
            count => log::info(format!("Loaded {count} tokens from {name}")),
        }
    }
}

/// A pipe is read to its end, as for `-x <(command)`, but one with no writer is just empty.
fn read_up_to(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file = (File::options().read(true).custom_flags(libc::O_NONBLOCK)).open(path)?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let mut content = Vec::new();
    file.take(limit as u64).read_to_end(&mut content)?;
    Ok(content)
}

/// Distributions ship the larger dictionaries compressed.
fn unpacked(file: Vec<u8>) -> io::Result<Vec<u8>> {
    if !file.starts_with(GZIP_MAGIC) {
        return Ok(file);
    }
    let mut text = Vec::new();
    MultiGzDecoder::new(&file[..])
        .take(MAX_FILE_LEN as u64 + 1)
        .read_to_end(&mut text)?;
    Ok(text)
}

fn shown(path: &Path) -> String {
    log::harmless(&path.to_string_lossy()).to_string()
}

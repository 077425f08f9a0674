//! The output directory: names, atomic writes, the lock, seeds and resuming.
//!
//! The files are the truth. `Store` writes one instance's; `read` reads anybody's.

pub mod atomic;
mod command;
mod directory;
mod earlier;
mod envelope;
mod files;
mod findings;
mod flusher;
pub mod layout;
mod names;
mod plot;
mod queue;
pub mod read;
mod records;
mod reporter;
mod seeds;
mod setup;
mod state;
mod stats;
#[cfg(test)]
mod text_tests;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use self::directory::Directory;
pub use self::directory::write_problem;
use self::findings::FindingFolder;
use self::flusher::Flusher;
use self::layout::{CRASHES, HANGS, QUEUE, UNCONFIRMED};
use self::names::NameStyle;
pub use self::names::{Lineage, Name, NameSuffix, Origin, Source, Step, label};
use self::queue::QueueFolder;
pub use self::queue::StoredEntry;
use self::read::Instance;
pub use self::reporter::Pace;
use self::reporter::Reporter;
pub use self::seeds::{SeedRecord, SeedSet};
use self::state::SavedState;
use crate::config::Config;
use crate::status::Snapshot;

/// What the instance directory holds when a run begins.
#[derive(Debug)]
pub struct Opened {
    /// At least one, by ascending id, perhaps with gaps.
    pub entries: Vec<StoredEntry>,
    /// The figures at the end of the last run, if this one goes on from it.
    pub resumed: Option<Snapshot>,
    pub crashes: Vec<PathBuf>,
    pub hangs: Vec<PathBuf>,
    pub auto_tokens: Vec<Vec<u8>>,
}

pub struct Store {
    directory: Directory,
    queue: QueueFolder,
    crashes: FindingFolder,
    hangs: FindingFolder,
    unconfirmed: FindingFolder,
    flusher: Flusher,
    /// Written with the first crash.
    crash_readme: Option<Vec<u8>>,
    auto_tokens: Vec<Vec<u8>>,
    reporter: Reporter,
    state: SavedState,
}

impl Store {
    pub fn open(config: &Config) -> Result<(Self, Opened)> {
        let (directory, is_resumed) = earlier::claim(config)?;
        let output = &config.output;
        let style = NameStyle {
            portable: output.portable_names,
            extension: config.target.input.extension.clone(),
        };
        let findings = |folder| FindingFolder::new(folder, style.clone(), output.sha1_names);
        let mut store = Self {
            queue: QueueFolder::new(style.clone(), output.sha1_names),
            crashes: findings(CRASHES),
            hangs: findings(HANGS),
            unconfirmed: findings(UNCONFIRMED),
            flusher: Flusher::start()?,
            crash_readme: (!output.no_crash_readme).then(|| setup::crash_readme(config)),
            auto_tokens: load_auto_tokens(&directory),
            reporter: Reporter::new(&directory, output)?,
            state: SavedState::new(config),
            directory,
        };
        store.lay_out(config)?;
        store.fill_queue(config)?;
        let opened = store.take_stock(is_resumed);
        Ok((store, opened))
    }

    fn lay_out(&self, config: &Config) -> Result<()> {
        let directory = &self.directory;
        atomic::sweep(directory.path());
        for folder in [QUEUE, CRASHES, HANGS, layout::SYNCED] {
            directory.write(folder, atomic::create_dirs)?;
            atomic::sweep(&directory.join(folder));
        }
        for name in layout::AFL_SAVED_STATE {
            directory.remove(name);
        }
        if config.output.is_main {
            directory.create(layout::MAIN_MARKER, b"")?;
        } else {
            directory.remove(layout::MAIN_MARKER);
        }
        directory.replace(layout::SETUP, &setup::render(&config.output))?;
        command::save(directory, &config.target)
    }

    fn fill_queue(&mut self, config: &Config) -> Result<()> {
        let (directory, queue) = (&self.directory, &mut self.queue);
        queue.load(directory)?;
        earlier::recover_parked_queue(directory, queue)?;
        seeds::copy_announced(directory, queue, config)?;
        if queue.is_empty() {
            seeds::generate(directory, queue)?;
        }
        Ok(())
    }

    fn take_stock(&mut self, is_resumed: bool) -> Opened {
        let instance = Instance::at(self.dir());
        let mut status = instance
            .snapshot()
            .filter(|_| is_resumed)
            .unwrap_or_default();
        let (crashes, hangs) = (instance.crashes(), instance.hangs());
        let unconfirmed = instance.unconfirmed();
        // After a kill the files are ahead of the last status.
        let counts = &mut status.findings;
        for (findings, files, count) in [
            (&mut self.crashes, &crashes, &mut counts.saved_crashes),
            (&mut self.hangs, &hangs, &mut counts.saved_hangs),
            (
                &mut self.unconfirmed,
                &unconfirmed,
                &mut counts.unconfirmed_crashes,
            ),
        ] {
            *count = (*count).max(files.len() as u32);
            findings.continue_after(files, *count);
        }
        Opened {
            entries: self.queue.entries(&self.directory),
            resumed: is_resumed.then_some(status),
            crashes,
            hangs,
            auto_tokens: self.auto_tokens.clone(),
        }
    }

    /// The instance directory, as an absolute path.
    pub fn dir(&self) -> &Path {
        self.directory.path()
    }

    pub fn add_entry(
        &mut self,
        data: &[u8],
        origin: &Origin,
        suffix: impl Into<NameSuffix>,
    ) -> Result<u32> {
        self.queue.add(&self.directory, data, origin, suffix.into())
    }

    pub fn replace_entry(&mut self, id: u32, data: &[u8]) -> Result<()> {
        self.queue.replace(&self.directory, id, data)
    }

    /// None if the user has deleted or emptied the file.
    pub fn read_entry(&self, id: u32) -> Result<Option<Vec<u8>>> {
        self.queue.read(&self.directory, id)
    }

    pub fn entry_path(&self, id: u32) -> PathBuf {
        let name = self.queue.name(id).unwrap_or_default();
        self.directory.join(QUEUE).join(name)
    }

    /// What `StoredEntry::stamp` will be in the next run if nobody touches the file.
    pub fn entry_stamp(&self, id: u32) -> u64 {
        self.queue.stamp(id)
    }

    /// The name of the user's file that this entry was copied from.
    pub fn seed_name(&self, id: u32) -> Option<String> {
        Name::parse(self.queue.name(id)?).seed
    }

    pub fn mark_deterministic_done(&self, id: u32) -> Result<()> {
        if let Some(name) = self.queue.name(id) {
            let marker = Path::new(layout::DETERMINISTIC_DONE).join(name);
            self.directory.create(marker, b"")?;
        }
        Ok(())
    }

    pub fn add_crash(&mut self, data: &[u8], signal: i32, origin: &Origin) -> Result<PathBuf> {
        let path = self
            .crashes
            .add(&self.directory, data, Some(signal), origin)?;
        self.flusher.submit(&path);
        if let Some(text) = self.crash_readme.take() {
            self.directory
                .create(Path::new(CRASHES).join(layout::README), &text)?;
        }
        Ok(path)
    }

    pub fn add_hang(&mut self, data: &[u8], origin: &Origin) -> Result<PathBuf> {
        let added = self.hangs.add(&self.directory, data, None, origin);
        added.inspect(|path| self.flusher.submit(path))
    }

    pub fn add_unconfirmed(
        &mut self,
        data: &[u8],
        signal: i32,
        origin: &Origin,
    ) -> Result<PathBuf> {
        self.unconfirmed
            .add(&self.directory, data, Some(signal), origin)
    }

    /// Keeps the inputs, oldest first, that ran before `crash` in the same process.
    pub fn add_history(&self, crash: &Path, inputs: &[Vec<u8>]) -> Result<()> {
        let folder = Path::new(layout::HISTORY).join(crash.file_name().unwrap_or_default());
        // The latest matter most, should the run be killed here.
        for (index, input) in inputs.iter().enumerate().rev() {
            self.directory
                .create(folder.join(format!("id_{index:06}")), input)?;
        }
        Ok(())
    }

    /// Keeps the input that raised a slot of a maximum feedback most.
    pub fn save_record_holder(&self, folder: &str, slot: usize, data: &[u8]) -> Result<()> {
        self.directory.replace(format!("{folder}/{slot}"), data)
    }

    pub fn load_record_holders(&self, folder: &str) -> Vec<Vec<u8>> {
        let files = read::inputs_in(&self.directory.join(folder));
        // One input often holds the records of many slots.
        let mut seen = HashSet::new();
        let inputs = files.iter().flat_map(|file| read::input(file));
        inputs.filter(|input| seen.insert(xxh3_64(input))).collect()
    }

    /// Writes only the tokens that differ from those on disk.
    pub fn save_auto_tokens(&mut self, tokens: &[impl AsRef<[u8]>]) -> Result<()> {
        let tokens: Vec<Vec<u8>> = tokens.iter().map(|token| token.as_ref().to_vec()).collect();
        for (index, token) in tokens.iter().enumerate() {
            if self.auto_tokens.get(index) != Some(token) {
                self.directory.replace(auto_token_name(index), token)?;
            }
        }
        for index in tokens.len()..self.auto_tokens.len() {
            self.directory.remove(&auto_token_name(index));
        }
        self.auto_tokens = tokens;
        Ok(())
    }

    /// Call it often: it writes only what is due.
    pub fn write_status(&mut self, status: &Snapshot) -> Result<()> {
        self.directory.check_present()?;
        self.reporter.update(&self.directory, status)
    }

    pub fn write_final_status(&mut self, status: &Snapshot) -> Result<()> {
        self.reporter.finish(&self.directory, status)
    }

    pub fn write_bitmap(&self, virgin: &[u8]) -> Result<()> {
        self.directory.replace(layout::BITMAP, virgin)
    }

    pub fn save_state(&self, state: &[u8]) -> Result<()> {
        self.state.save(&self.directory, state)
    }

    /// None if the state is absent, damaged, of another version or about another target.
    pub fn load_state(&self) -> Option<Vec<u8>> {
        self.state.load(&self.directory)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.directory.remove(layout::MAIN_MARKER);
    }
}

fn auto_token_name(index: usize) -> String {
    format!("{}/auto_{index:06}", layout::AUTO_TOKENS)
}

fn load_auto_tokens(directory: &Directory) -> Vec<Vec<u8>> {
    const TOKEN_MAX: u64 = 128;
    let load = |index| read::bounded(&directory.join(auto_token_name(index)), TOKEN_MAX).ok();
    (0..).map_while(load).collect()
}

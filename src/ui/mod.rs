//! What the user sees of a campaign: the screen, plain lines or JSON lines, and the closing summary.
//!
//! Everything is drawn from [`Snapshot`]s, on a thread of its own. The fuzzing thread only leaves
//! them in a mailbox, so a slow or blocked terminal costs it nothing.

mod history;
pub mod json;
mod lines;
mod mailbox;
mod screen;
mod stdout;
mod summary;
pub mod text;
mod view;
pub mod yields;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::log;
use crate::status::Snapshot;
use mailbox::{DisplayEnd, Mailbox};
pub use summary::Summary;
use view::{Message, View};

/// How often the display looks for keys, a new size and new figures.
const TICK: Duration = Duration::from_millis(100);
/// How long a stop waits for a stdout that accepts nothing.
const MAX_WAIT_IF_BLOCKED: Duration = Duration::from_millis(200);
/// How long a stop waits for a display thread that is merely short of CPU.
const MAX_WAIT_IF_STARVED: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Where stdout is no terminal, the screen is printed as plain text every few seconds.
    Screen {
        colour: bool,
    },
    Lines,
    Json,
}

/// One way of showing a campaign.
trait Output {
    /// Called at every tick, with the messages logged since the last one.
    fn update(&mut self, view: &View, news: &[Message]);
    fn close(&mut self, summary: Option<&Summary>);
}

/// Owns stdout and the log while it lives. Dropping it restores the terminal.
pub struct Display {
    mailbox: Arc<Mailbox>,
    /// Disconnects when the thread has ended.
    running: Receiver<()>,
}

impl Display {
    pub fn start(style: Style) -> Result<Self> {
        if matches!(style, Style::Json) {
            stdout::reserve().context("cannot set stdout aside for the JSON lines")?;
        }
        let mailbox = Arc::new(Mailbox::default());
        let (alive, running) = mpsc::channel();
        let inbox = Arc::clone(&mailbox);
        std::thread::Builder::new()
            .name("display".into())
            .spawn(move || {
                present(&inbox, output_for(style).as_mut());
                drop(alive);
            })
            .context("cannot start the display's thread")?;
        let outbox = Arc::clone(&mailbox);
        log::divert(Some(Box::new(move |level, line| {
            outbox.post_message(Message::new(level, line));
        })));
        Ok(Self { mailbox, running })
    }

    pub fn show(&mut self, snapshot: &Snapshot) {
        self.show_workers(std::slice::from_ref(snapshot));
    }

    pub fn show_workers(&mut self, snapshots: &[Snapshot]) {
        self.mailbox.post_snapshots(snapshots.to_vec());
    }

    /// Restores the terminal and prints the summary.
    pub fn conclude(self, summary: &Summary) {
        self.mailbox.end(DisplayEnd::Summarised(summary.clone()));
    }

    fn wait_for_thread(&self) {
        let began = Instant::now();
        while self.running.recv_timeout(MAX_WAIT_IF_BLOCKED) == Err(RecvTimeoutError::Timeout)
            && stdout::has_room()
            && began.elapsed() < MAX_WAIT_IF_STARVED
        {}
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        log::divert(None);
        self.mailbox.end(DisplayEnd::Silent);
        self.wait_for_thread();
        screen::abandon_terminal();
    }
}

fn output_for(style: Style) -> Box<dyn Output> {
    match style {
        Style::Screen { colour } if stdout::is_terminal() => Box::new(screen::Screen::new(colour)),
        Style::Screen { .. } => Box::new(lines::Lines::new(screen::as_text)),
        Style::Lines => Box::new(lines::Lines::new(lines::status_line)),
        Style::Json => Box::new(json::JsonLines::default()),
    }
}

fn present(mailbox: &Mailbox, output: &mut dyn Output) {
    let mut view = View::default();
    loop {
        let mail = mailbox.collect(TICK);
        view.update(mail.snapshots, &mail.messages);
        output.update(&view, &mail.messages);
        match mail.ending {
            Some(DisplayEnd::Summarised(summary)) => return output.close(Some(&summary)),
            Some(DisplayEnd::Silent) => return output.close(None),
            None => {}
        }
    }
}

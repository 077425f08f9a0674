//! The report's section on bugs.

use super::html::{Html, facts};
use super::source::SourceView;
use crate::status::Snapshot;
use crate::store::read;
use crate::tools::triage::listing;
use crate::triage::Bug;

/// How much of a bug's input is shown.
const DUMPED_BYTES: u64 = 128;
const BYTES_PER_ROW: usize = 16;

pub struct Bugs {
    /// None if there are crashes that nothing has told apart.
    pub count: Option<usize>,
    pub content: Vec<Html>,
}

/// Stack frames are linked into `view`.
pub fn triaged(bugs: &[Bug], mut view: Option<&mut SourceView>) -> Bugs {
    let tally = Html::leaf("p", listing::tally(bugs));
    Bugs {
        count: Some(bugs.iter().filter(|bug| bug.reproduces()).count()),
        content: [tally]
            .into_iter()
            .chain(bugs.iter().map(|one| bug(one, view.as_deref_mut())))
            .collect(),
    }
}

fn bug(bug: &Bug, mut view: Option<&mut SourceView>) -> Html {
    let mut texts = listing::facts(bug);
    let data = read::bounded(&bug.input, DUMPED_BYTES).unwrap_or_default();
    for (index, bytes) in data.chunks(BYTES_PER_ROW).enumerate() {
        texts.push((if index == 0 { "bytes" } else { "" }, dump(bytes)));
    }
    // The stack's lines are in the order of its frames.
    let before_stack = texts
        .iter()
        .take_while(|(label, _)| *label != "stack")
        .count();
    let mut frames =
        std::iter::repeat_n(None, before_stack).chain(bug.fault.frames.iter().map(Some));
    let linked = texts.into_iter().map(|(label, text)| {
        let value = match (frames.next().flatten(), &mut view) {
            (Some(frame), Some(view)) => {
                let place = frame.file.as_deref().zip(frame.line);
                view.link(place.and_then(|(file, line)| view.find(file, line)), text)
            }
            _ => Html::text(text),
        };
        (label, value)
    });
    Html::element(
        "article",
        [Html::leaf("h3", &bug.fault.signature.title), facts(linked)],
    )
}

fn dump(bytes: &[u8]) -> String {
    let hex: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let shown = |byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(*byte)
        } else {
            '.'
        }
    };
    format!(
        "{:<2$} {}",
        hex.join(" "),
        bytes.iter().map(shown).collect::<String>(),
        3 * BYTES_PER_ROW
    )
}

/// Those that the campaign told apart by itself.
pub fn recorded(total: &Snapshot) -> Bugs {
    let found = &total.findings;
    if found.saved_crashes == 0 {
        return triaged(&[], None);
    }
    let note = Html::leaf(
        "p",
        "The crashes were not replayed for this report; rfuzz triage gives their stacks.",
    );
    let titles = found
        .bugs
        .iter()
        .map(|title| Html::element("article", [Html::leaf("h3", title)]));
    Bugs {
        count: Some(found.bugs.len()).filter(|count| *count > 0),
        content: [note].into_iter().chain(titles).collect(),
    }
}

//! One function of a stack, and how it is named.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::stack::Address;

/// Its fields are those of `rfuzz triage --json`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    pub offset: Option<u64>,
    /// Shares its place on the stack with the frame after it.
    #[serde(skip)]
    pub is_inlined: bool,
    /// Where its function begins, if that has no name.
    #[serde(skip)]
    pub entry: Option<u64>,
    /// Lies among the interceptors of a sanitizer that was linked in.
    #[serde(skip)]
    pub is_interceptor: bool,
}

impl Frame {
    /// The source line, or failing that the instruction.
    pub fn place(&self) -> String {
        match (&self.file, self.line, &self.module, self.offset) {
            (Some(file), Some(line), ..) => format!("{file}:{line}"),
            (.., Some(module), Some(offset)) => format!("{module}+{offset:#x}"),
            _ => "?".into(),
        }
    }

    /// The place, and the function too since a macro may define several on one line. The
    /// instances of a template are one function.
    pub(super) fn identity(&self) -> String {
        let function = self.function.as_deref().filter(|name| !name.contains('<'));
        format!("{} {}", self.place(), function.unwrap_or_default())
    }

    pub(super) fn address(&self) -> Option<Address> {
        Some(Address {
            module: self.module.as_ref()?.into(),
            offset: self.offset?,
        })
    }

    /// Whether this is the line that a message names, by a path that may start elsewhere.
    pub(super) fn is_at(&self, named: &Self) -> bool {
        let name = |frame: &Self| Some(Path::new(frame.file.as_ref()?).file_name()?.to_owned());
        self.line == named.line && name(self) == name(named)
    }
}

/// `parse (parser.c:12)`.
impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place();
        let place = place.rsplit('/').next().unwrap_or_default();
        match &self.function {
            Some(function) => write!(out, "{function} ({place})"),
            None => out.write_str(place),
        }
    }
}

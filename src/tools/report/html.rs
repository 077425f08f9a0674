//! Markup as a type of its own, so that text gets into a page only by being escaped.

use std::fmt;

use crate::log::harmless;

#[derive(Clone, Default)]
pub struct Html(String);

impl Html {
    pub fn text(text: impl AsRef<str>) -> Self {
        let mut escaped = String::new();
        for character in harmless(text.as_ref()).chars() {
            match character {
                '&' => escaped += "&amp;",
                '<' => escaped += "&lt;",
                '>' => escaped += "&gt;",
                '"' => escaped += "&quot;",
                '\'' => escaped += "&#39;",
                _ => escaped.push(character),
            }
        }
        Self(escaped)
    }

    /// `opening` is a tag's name and any attributes, with no text from outside.
    pub fn element(opening: &str, content: impl IntoIterator<Item = Html>) -> Self {
        let name = opening.split(' ').next().unwrap_or_default();
        let content: String = content.into_iter().map(|part| part.0).collect();
        Self(format!("<{opening}>{content}</{name}>\n"))
    }

    /// An element that holds only text.
    pub fn leaf(opening: &str, text: impl AsRef<str>) -> Self {
        Self::element(opening, [Self::text(text)])
    }
}

impl fmt::Display for Html {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

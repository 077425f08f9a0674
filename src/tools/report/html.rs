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

    /// Text and a line break, for where white space is kept.
    pub fn line(text: impl AsRef<str>) -> Self {
        Self(Self::text(text).0 + "\n")
    }

    /// `opening` is a tag's name and any attributes, with no text from outside.
    pub fn element(opening: &str, content: impl IntoIterator<Item = Html>) -> Self {
        Self(Self::inline(opening, content).0 + "\n")
    }

    /// As [`Self::element`], with no white space after it.
    pub fn inline(opening: &str, content: impl IntoIterator<Item = Html>) -> Self {
        let name = opening.split(' ').next().unwrap_or_default();
        let content: String = content.into_iter().map(|part| part.0).collect();
        Self(format!("<{opening}>{content}</{name}>"))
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

pub fn section(title: &str, content: impl IntoIterator<Item = Html>) -> Html {
    Html::element(
        "section",
        [Html::leaf("h2", title)].into_iter().chain(content),
    )
}

pub fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [Html; N]>) -> Html {
    let head = Html::element("tr", headings.map(|heading| Html::leaf("th", heading)));
    let rows = rows.map(|cells| Html::element("tr", cells.map(|cell| Html::element("td", [cell]))));
    Html::element(
        "div class='wide'",
        [Html::element("table", [head].into_iter().chain(rows))],
    )
}

/// Values with their labels.
pub fn facts<'a>(facts: impl Iterator<Item = (&'a str, Html)>) -> Html {
    let entries =
        facts.flat_map(|(label, value)| [Html::leaf("dt", label), Html::element("dd", [value])]);
    Html::element("dl", entries)
}

//! Which source files are reported, and where they are now.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::binary::debug_info::normal_form;
use crate::triage;

/// glibc's headers that define inline functions.
const LIBC_HEADERS: [&str; 5] = ["ctype.h", "stdio.h", "stdlib.h", "string.h", "wchar.h"];

/// The value of `--path-map`.
#[derive(Clone, Debug)]
pub struct PathMapping {
    from: PathBuf,
    to: PathBuf,
}

impl FromStr for PathMapping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (from, to) = text
            .split_once('=')
            .ok_or("expected OLD=NEW: the folder at build time, and where it is now")?;
        Ok(Self {
            from: normal_form(from.as_ref()),
            to: std::path::absolute(to).map_err(|_| "NEW must name a folder")?,
        })
    }
}

#[derive(Clone, Default)]
pub struct PathRules {
    pub mappings: Vec<PathMapping>,
    /// Files whose paths hold any of these are left out.
    pub excluded: Vec<String>,
    pub keeps_toolchain: bool,
}

impl PathRules {
    /// By the mapping that matches most of the path.
    pub fn locate(&self, built_as: &Path) -> PathBuf {
        let built_as = &normal_form(built_as);
        let matches = self.mappings.iter().filter_map(|mapping| {
            let rest = built_as.strip_prefix(&mapping.from).ok()?;
            Some((rest, &mapping.to)).filter(|_| rest.is_relative())
        });
        match matches.min_by_key(|(rest, _)| rest.as_os_str().len()) {
            Some((rest, to)) => normal_form(&to.join(rest)),
            None => built_as.into(),
        }
    }

    /// Where the file is, unless it is left out.
    pub fn admit(&self, built_as: &Path) -> Option<PathBuf> {
        let path = self.locate(built_as);
        let text = path.to_string_lossy();
        let is_excluded = self.excluded.iter().any(|part| text.contains(part));
        let is_kept = self.keeps_toolchain || !is_toolchain(&built_as.to_string_lossy());
        (is_kept && !is_excluded).then_some(path)
    }

    /// For a function that has no file to go by.
    pub fn admits_name(&self, function: &str) -> bool {
        let scopes = ["std::", "core::", "alloc::", "__gnu_cxx::"];
        let name = function.trim_start_matches('<').trim_start_matches("void ");
        self.keeps_toolchain || !scopes.iter().any(|scope| name.starts_with(scope))
    }
}

fn is_toolchain(path: &str) -> bool {
    let system_header = path.strip_prefix("/usr/include/");
    triage::is_toolchain_source(path)
        || path.contains("-linux-gnu/c++/")
        || path.contains("/registry/src/") && path.contains("/afl-0.")
        || path.ends_with('>')
        || system_header.is_some_and(|name| LIBC_HEADERS.contains(&name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_mapping_of_whole_folders_wins() {
        let mappings = ["/build=/a", "/build/lib=/b", ".=/c"].map(|it| it.parse().unwrap());
        let rules = PathRules {
            mappings: mappings.into(),
            ..PathRules::default()
        };
        for (built_as, now) in [
            ("/build/main.c", "/a/main.c"),
            ("/build/lib/x.c", "/b/x.c"),
            ("/builder/x.c", "/builder/x.c"),
            ("src/x.c", "/c/src/x.c"),
        ] {
            assert_eq!(rules.locate(built_as.as_ref()), Path::new(now));
        }
    }
}

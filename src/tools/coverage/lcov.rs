//! The tracefile that `genhtml` and editors read.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;

use crate::log::harmless;
use crate::source_coverage::SourceCoverage;

pub fn tracefile(coverage: &SourceCoverage) -> Vec<u8> {
    let mut out = Vec::new();
    for file in coverage.files.iter().filter(|file| !file.lines.is_empty()) {
        let (mut records, mut counts, mut names) = (String::new(), String::new(), HashSet::new());
        for function in &coverage.functions[file.functions.clone()] {
            let line = function.line.map_or(0, |(_, line)| line);
            // A name ends at a comma, and must be the only one of its kind in the file.
            let mut name = harmless(&function.symbol).replace(',', ";");
            if !names.insert(name.clone()) {
                name += &format!("@{line}");
            }
            records += &format!("FN:{line},{name}\n");
            counts += &format!("FNDA:{},{name}\n", function.inputs);
        }
        let functions = coverage.function_share(Some(file));
        records += &format!(
            "{counts}FNF:{}\nFNH:{}\n",
            functions.total, functions.reached
        );
        for (line, inputs) in &file.lines {
            records += &format!("DA:{line},{inputs}\n");
        }
        let lines = coverage.line_share(Some(file));
        records += &format!("LF:{}\nLH:{}\nend_of_record\n", lines.total, lines.reached);

        // The format has no way to spell a line break.
        let path = file.path.as_os_str().as_bytes().iter();
        out.extend_from_slice(b"TN:\nSF:");
        out.extend(path.map(|byte| if b"\r\n".contains(byte) { b'?' } else { *byte }));
        out.push(b'\n');
        out.extend_from_slice(records.as_bytes());
    }
    out
}

//! The output of `--json`. `docs/reference/tools.md` describes it, and it is promised.

use serde_json::{Value, json};

use super::source_text::SourceTexts;
use crate::source_coverage::{Blocker, FileCoverage, FunctionCoverage, SourceCoverage};
use crate::ui;

type Line = Option<(usize, u32)>;

pub fn render(coverage: &SourceCoverage, texts: &SourceTexts) -> String {
    let path = |line: Line| line.map(|(file, _)| coverage.files[file].path.to_string_lossy());
    let number = |line: Line| line.map(|(_, number)| number);
    let shares = |file: Option<&FileCoverage>| {
        let (lines, functions) = (coverage.line_share(file), coverage.function_share(file));
        json!({
            "lines": lines.total,
            "lines_reached": lines.reached,
            "functions": functions.total,
            "functions_reached": functions.reached,
        })
    };
    let file = |file: &FileCoverage| {
        let mut record = shares(Some(file));
        record["file"] = file.path.to_string_lossy().into();
        record
    };
    let function = |function: &FunctionCoverage| {
        json!({
            "function": function.name,
            "file": path(function.line),
            "line": number(function.line),
            "module": coverage.modules[function.module].to_string_lossy(),
            "inputs": function.inputs,
            "lines": function.lines.total,
            "lines_reached": function.lines.reached,
            "bytes": function.bytes,
        })
    };
    let blocker = |blocker: &Blocker| {
        let (line, missed) = (blocker.location.line, blocker.missed_line);
        let values = blocker.values.as_ref().map(|(values, input)| {
            json!({
                "relation": values.relation,
                "wanted": values.wanted,
                "closest": values.closest,
                "closest_input": input.to_string_lossy(),
                "constant": values.is_constant,
            })
        });
        json!({
            "file": path(line),
            "line": number(line),
            "function": blocker.location.function,
            "source": line.and_then(|line| texts.line(line)),
            "inlined_file": path(blocker.inlined_at),
            "inlined_line": number(blocker.inlined_at),
            "missed_file": path(missed),
            "missed_line": number(missed),
            "unreached_lines": blocker.unreached_lines,
            "unreached_functions": blocker.unreached_functions,
            "unreached_bytes": blocker.unreached_bytes,
            "ignores_input": blocker.ignores_input,
            "input": blocker.input.to_string_lossy(),
            "input_size": blocker.input_size,
            "compare": values,
        })
    };
    let unstable = coverage.unstable.iter().map(|place| {
        json!({"file": path(place.line), "line": number(place.line), "function": place.function})
    });
    let mut all = json!({"inputs": coverage.inputs, "totals": shares(None)});
    all["files"] = Value::from_iter(coverage.files.iter().map(file));
    all["functions"] = Value::from_iter(coverage.functions.iter().map(function));
    all["blockers"] = Value::from_iter(coverage.blockers.iter().map(blocker));
    all["unstable"] = Value::from_iter(unstable);
    ui::json::to_line(&all)
}

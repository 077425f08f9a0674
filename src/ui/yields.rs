//! Stages gathered into the strategies that a reader thinks in.

use super::text;
use crate::status::StageYield;
use crate::status::totals::add_stage;

/// Stages that keep the queue in order and are not meant to find anything.
const UPKEEP: [&str; 3] = ["calibration", "trim", "sync"];

fn strategy(stage: &str) -> &str {
    match stage {
        "flip1" | "flip2" | "flip4" => "bit flips",
        "flip8" | "flip16" | "flip32" => "byte flips",
        "arith8" | "arith16" | "arith32" => "arithmetic",
        "int8" | "int16" | "int32" => "known ints",
        "ext_UO" | "ext_UI" | "ext_AO" | "ext_AI" => "tokens",
        "colorization" | "its" => "compares",
        "size_fields" => "size fields",
        "dry_run" => "calibration",
        other => other,
    }
}

/// The strategies that have run, upkeep last, in at most `limit` rows. When they do not all fit,
/// upkeep is left out and the least fruitful ones share a row.
pub fn by_strategy(stages: &[StageYield], limit: usize) -> Vec<StageYield> {
    let mut rows = Vec::new();
    for stage in stages
        .iter()
        .filter(|stage| stage.runs > 0 || stage.finds > 0)
    {
        add_stage(&mut rows, &text::harmless(strategy(&stage.name)), stage);
    }
    let is_upkeep = |row: &StageYield| UPKEEP.contains(&row.name.as_str());
    rows.sort_by_key(is_upkeep);
    while rows.len() > limit && rows.pop_if(|row| is_upkeep(row)).is_some() {}
    let mut other = Vec::new();
    while rows.len() + other.len() > limit {
        let poorest = (0..rows.len()).min_by_key(|&index| (rows[index].finds, rows[index].runs));
        let Some(index) = poorest else {
            return Vec::new();
        };
        add_stage(&mut other, "other", &rows.remove(index));
    }
    rows.extend(other);
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(limit: usize) -> Vec<(String, u64)> {
        let stages = [
            ("trim", 0),
            ("flip1", 1),
            ("flip2", 2),
            ("int8", 1),
            ("havoc", 9),
        ];
        let stages = stages.map(|(name, finds)| StageYield {
            name: name.into(),
            runs: 100,
            finds,
            time_ms: 1,
        });
        let rows = by_strategy(&stages, limit).into_iter();
        rows.map(|row| (row.name, row.finds)).collect()
    }

    #[test]
    fn related_stages_share_a_row_and_upkeep_comes_last() {
        let expected = [
            ("bit flips", 3),
            ("known ints", 1),
            ("havoc", 9),
            ("trim", 0),
        ];
        assert_eq!(rows(9), expected.map(|(name, finds)| (name.into(), finds)));
    }

    #[test]
    fn no_find_is_lost_when_rows_are_scarce() {
        assert_eq!(rows(2), [("havoc".into(), 9), ("other".into(), 4)]);
    }
}

//! Stages gathered into the strategies that a reader thinks in.

use super::text;
use crate::status::totals::add_stage;
use crate::status::{StageGroup, StageYield};

fn strategy(stage: &StageYield) -> &str {
    match stage.group() {
        StageGroup::BitFlips => "bit flips",
        StageGroup::ByteFlips => "byte flips",
        StageGroup::Arithmetic => "arithmetic",
        StageGroup::KnownInts => "known ints",
        StageGroup::Tokens => "dictionary",
        StageGroup::Compares => "compares",
        StageGroup::SizeFields => "size fields",
        StageGroup::DryRun => "calibration",
        _ if stage.name == "stack_depth" => "stack depth",
        _ => &stage.name,
    }
}

/// Such a stage keeps the queue in order, and is not meant to find anything.
fn is_upkeep(row: &StageYield) -> bool {
    matches!(
        row.group(),
        StageGroup::Calibration | StageGroup::Trim | StageGroup::Sync
    )
}

/// The strategies that have run, upkeep last, in at most `limit` rows. When they do not all fit,
/// upkeep is left out and the least fruitful ones share a row.
pub fn by_strategy(stages: &[StageYield], limit: usize) -> Vec<StageYield> {
    let mut rows = Vec::new();
    for stage in stages
        .iter()
        .filter(|stage| stage.runs > 0 || stage.finds > 0)
    {
        add_stage(&mut rows, &text::harmless(strategy(stage)), stage);
    }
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

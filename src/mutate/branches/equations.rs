//! Looks for field values that make the two sides of one compare meet. It tries the cheap guesses
//! first: that the compare is linear in one field or two, bitwise, or monotonic in one.

use anyhow::Result;

use super::goal::{Goal, GoalState, Sides};
use crate::compare::{Compare, Logger};
use crate::mutate::integer::{self, mask, signed};

const RUNS_PER_GOAL: usize = 800;
const MAX_FIELDS: usize = 12;
/// A truth table over this many fields takes 16 runs.
const MAX_BITWISE_FIELDS: usize = 4;
/// Overflow makes a function cross its goal in many places, of which few are worth a search.
const MAX_BISECTIONS: usize = 6;
/// Of the second field's values in a linear equation, this many are tested without a run.
const PAIR_SEARCH: i128 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IntegerField {
    position: usize,
    width: usize,
    big_endian: bool,
}

impl IntegerField {
    pub fn read(self, input: &[u8]) -> u64 {
        integer::read(&input[self.position..][..self.width], self.big_endian)
    }

    pub fn write(self, input: &mut [u8], value: u64) {
        integer::write(
            &mut input[self.position..][..self.width],
            value,
            self.big_endian,
        );
    }

    fn overlaps(self, other: Self) -> bool {
        self.position < other.position + other.width && other.position < self.position + self.width
    }
}

pub struct SolvedInput {
    pub input: Vec<u8>,
    pub log: Vec<Compare>,
    /// The one that was set last.
    pub field: IntegerField,
}

pub struct EquationSolver<'a, 'b> {
    base: &'a [u8],
    base_log: &'a [Compare],
    goal: Goal,
    logger: &'a mut Logger<'b>,
    runs_left: usize,
    solution: Option<SolvedInput>,
}

impl<'a, 'b> EquationSolver<'a, 'b> {
    pub fn new(
        base: &'a [u8],
        goal: Goal,
        base_log: &'a [Compare],
        logger: &'a mut Logger<'b>,
    ) -> Self {
        Self {
            base,
            base_log,
            goal,
            logger,
            runs_left: RUNS_PER_GOAL,
            solution: None,
        }
    }

    /// `tainted` has the positions on which the compare depends, in order.
    pub fn solve(&mut self, tainted: &[usize]) -> Result<Option<SolvedInput>> {
        let (mut fields, mut slopes) = (Vec::new(), Vec::new());
        let widths = [8, 4, 2, 1].into_iter();
        let tiles = widths.flat_map(|width| tile(tainted, width, self.base.len(), width / 2));
        for field in Vec::from_iter(tiles.take(MAX_FIELDS)) {
            let (field, slope) = self.measure(field)?;
            fields.push(field);
            if let Some(slope) = slope {
                self.solve_linear(field, slope)?;
                slopes.push((field, slope));
            }
        }
        for (&first, &second) in slopes
            .iter()
            .flat_map(|first| slopes.iter().map(move |second| (first, second)))
        {
            if !first.0.overlaps(second.0) && first.0.width == second.0.width {
                self.solve_pair(first, second)?;
            }
        }
        self.solve_bitwise(tainted)?;
        let (whole, parts) =
            fields.split_at(fields.partition_point(|it| it.width == fields[0].width));
        let swapped = whole
            .iter()
            .filter(|it| it.width > 1)
            .map(|&it| IntegerField {
                big_endian: !it.big_endian,
                ..it
            });
        let around = fields_around(tainted, self.goal.sides.width, self.base.len());
        for field in whole
            .iter()
            .copied()
            .chain(around)
            .chain(swapped)
            .chain(parts.iter().copied())
        {
            self.solve_monotonic(field)?;
        }
        let Some(solution) = self.solution.take() else {
            return Ok(None);
        };
        // The compare may want one side greater than the other.
        for nudge in [-1, 1] {
            let mut input = solution.input.clone();
            (solution.field).write(
                &mut input,
                solution
                    .field
                    .read(&solution.input)
                    .wrapping_add_signed(nudge),
            );
            (self.logger)(&input, &mut Vec::new())?;
        }
        Ok(Some(solution))
    }

    fn is_over(&self) -> bool {
        self.solution.is_some() || self.runs_left == 0
    }

    /// Runs the base input with these values. None if the goal was met or missed, or the search is over.
    fn run(&mut self, values: &[(IntegerField, u64)]) -> Result<Option<Sides>> {
        let (Some(&(field, _)), false) = (values.last(), self.is_over()) else {
            return Ok(None);
        };
        self.runs_left -= 1;
        let (mut input, mut log) = (self.base.to_vec(), Vec::new());
        values
            .iter()
            .for_each(|&(field, value)| field.write(&mut input, value));
        (self.logger)(&input, &mut log)?;
        match self.goal.read(&log) {
            GoalState::Unequal(sides) => return Ok(Some(sides)),
            GoalState::Missing if !self.goal.keeps_path(self.base_log, &log) => {}
            GoalState::Missing | GoalState::Equal => {
                self.solution = Some(SolvedInput { input, log, field })
            }
        }
        Ok(None)
    }

    /// Gives the field in the byte order in which a step changes the compare least, and its slope if
    /// two steps make a line.
    fn measure(&mut self, field: IntegerField) -> Result<(IntegerField, Option<u64>)> {
        let Sides { width, .. } = self.goal.sides;
        let mut orders = Vec::new();
        for big_endian in [false, true].into_iter().take(field.width) {
            let field = IntegerField {
                big_endian,
                ..field
            };
            // Stepping within the lowest byte carries nothing into the others.
            let value = field.read(self.base);
            let step = if value & 0xff < 0x7e || (0x80..0xfe).contains(&(value & 0xff)) {
                1
            } else {
                -1
            };
            let mut changes = [None; 2];
            for (steps, change) in (1..).zip(&mut changes) {
                let sides = self.run(&[(field, value.wrapping_add_signed(steps * step))])?;
                let gap = sides.map(|it| it.gap().wrapping_sub(self.goal.sides.gap()));
                *change = gap.map(|gap| gap.wrapping_mul(step as u64) & mask(width));
            }
            let is_line = changes[0].map(|one| one.wrapping_mul(2) & mask(width)) == changes[1];
            let size = changes[0].map_or(u64::MAX, |it| signed(it, width).unsigned_abs());
            // A product wraps round, but keeps the zeros that a higher byte's weight gives it.
            let rank = match changes[0] {
                Some(slope @ 1..) if is_line => (slope.trailing_zeros() / 8, size),
                Some(_) => (0, size),
                None => (u32::MAX, size),
            };
            orders.push((
                rank,
                field,
                changes[0].filter(|&slope| is_line && slope != 0),
            ));
        }
        let best = orders.into_iter().min_by_key(|&(rank, ..)| rank);
        Ok(best.map_or((field, None), |(_, field, slope)| (field, slope)))
    }

    fn solve_linear(&mut self, field: IntegerField, slope: u64) -> Result<()> {
        let Sides { width, .. } = self.goal.sides;
        let Some(steps) = divide(self.goal.sides.gap().wrapping_neg(), slope, width) else {
            return Ok(());
        };
        self.run(&[(field, field.read(self.base).wrapping_add(steps))])
            .map(drop)
    }

    /// For fields too narrow to reach the goal alone, or with slopes that each miss it.
    fn solve_pair(
        &mut self,
        (first, first_slope): (IntegerField, u64),
        (second, second_slope): (IntegerField, u64),
    ) -> Result<()> {
        if self.is_over() {
            return Ok(());
        }
        let Sides { width, .. } = self.goal.sides;
        let parts = [(first, first_slope), (second, second_slope)]
            .map(|(it, slope)| it.read(self.base).wrapping_mul(slope));
        let sum = parts[0]
            .wrapping_add(parts[1])
            .wrapping_sub(self.goal.sides.gap());
        // Around the value that leaves the first field in the middle of its range.
        let real = |value| i128::from(signed(value & mask(width), width));
        let centre = (real(sum) - real(first_slope) * i128::from(mask(first.width) / 2))
            / real(second_slope);
        let last = i128::from(mask(second.width));
        let start = (centre - PAIR_SEARCH / 2)
            .min(last + 1 - PAIR_SEARCH)
            .max(0);
        let values = (start..=last.min(start + PAIR_SEARCH)).map(|value| value as u64);
        let mut pairs = values.filter_map(|value| {
            let other = divide(
                sum.wrapping_sub(value.wrapping_mul(second_slope)),
                first_slope,
                width,
            )?;
            (other <= mask(first.width)).then_some([(second, value), (first, other)])
        });
        pairs
            .next()
            .map_or(Ok(()), |pair| self.run(&pair).map(drop))
    }

    /// If each bit of the sides depends only on the same bit of each field, inverting whole fields
    /// gives the truth table of every bit at once.
    fn solve_bitwise(&mut self, tainted: &[usize]) -> Result<()> {
        let width = self.goal.sides.width;
        // Other fields may have masked the first bytes of one, so both likely alignments are tried.
        let aligned = Vec::from_iter(tainted.iter().map(|position| position / width * width));
        let mut tilings =
            Vec::from([tainted, &aligned].map(|it| tile(it, width, self.base.len(), 0)));
        tilings.dedup();
        tilings.retain(|fields| fields.len() <= MAX_BITWISE_FIELDS);
        for (fields, big_endian) in tilings.iter().flat_map(|it| [(it, false), (it, true)]) {
            let fields = fields.iter().map(|&field| IntegerField {
                big_endian,
                ..field
            });
            let original = Vec::from_iter(fields.map(|field| (field, field.read(self.base))));
            let flipped = |values: &[(IntegerField, u64)], subset: usize, bits: u64| {
                let flip = |(index, &(field, value)): (usize, &(IntegerField, u64))| {
                    (field, value ^ (bits * (subset >> index & 1) as u64))
                };
                Vec::from_iter(values.iter().enumerate().map(flip))
            };
            let (mut chosen, mut wrong) = (
                original.clone(),
                self.goal.sides.left ^ self.goal.sides.right,
            );
            for subset in 1..1 << original.len() {
                if let Some(sides) = self.run(&flipped(&original, subset, u64::MAX))? {
                    let mended = wrong & !(sides.left ^ sides.right);
                    chosen = flipped(&chosen, subset, mended);
                    wrong &= !mended;
                }
            }
            self.run(&chosen)?;
        }
        Ok(())
    }

    /// Samples the field's whole range, and bisects wherever the sides cross, or come closer and
    /// then part again, as they do when the function overflows.
    fn solve_monotonic(&mut self, field: IntegerField) -> Result<()> {
        let mut samples = vec![(field.read(self.base), self.goal.sides)];
        for value in sample_points(field.width) {
            samples.extend(self.run(&[(field, value)])?.map(|sides| (value, sides)));
        }
        samples.sort_by_key(|&(value, _)| value);
        let mut brackets = Vec::new();
        for (index, pair) in samples.windows(2).enumerate() {
            let [(low, at_low), (high, at_high)] = [pair[0], pair[1]];
            let crossing = [false, true]
                .into_iter()
                .find(|&it| at_low.is_less(it) != at_high.is_less(it));
            let was_nearing = index > 0 && at_low.distance() < samples[index - 1].1.distance();
            if crossing.is_some() || (was_nearing && at_high.distance() > at_low.distance()) {
                brackets.push((low, at_low, high, crossing));
            }
        }
        // Small values first, from either end of the range.
        brackets.sort_by_key(|&(low, _, high, _)| low.min(mask(field.width) - high));
        for (mut low, mut at_low, mut high, crossing) in brackets.into_iter().take(MAX_BISECTIONS) {
            let is_signed = crossing.unwrap_or(false);
            while high - low > 1
                && let Some(sides) = self.run(&[(field, low.midpoint(high))])?
            {
                let has_overflowed = crossing.is_none() && sides.distance() > at_low.distance();
                match sides.is_less(is_signed) == at_low.is_less(is_signed) && !has_overflowed {
                    true => (low, at_low) = (low.midpoint(high), sides),
                    false => high = low.midpoint(high),
                }
            }
        }
        Ok(())
    }
}

/// Rounding can hide all of a field but its highest bytes. These fields have the tainted ones there.
fn fields_around(tainted: &[usize], width: usize, len: usize) -> Vec<IntegerField> {
    let (Some(&first), Some(&last)) = (tainted.first(), tainted.last()) else {
        return Vec::new();
    };
    let widths = [8, 4]
        .into_iter()
        .filter(|&it| it <= width && last - first < it - 1);
    let fields = widths.flat_map(|width| {
        let starts = [((last + 1).checked_sub(width), false), (Some(first), true)];
        starts.map(|(position, big_endian)| {
            Some(IntegerField {
                position: position?,
                width,
                big_endian,
            })
        })
    });
    fields
        .flatten()
        .filter(|it| it.position + it.width <= len)
        .collect()
}

/// Little-endian fields of one width that cover the tainted bytes, each with more than `least` of them.
fn tile(tainted: &[usize], width: usize, len: usize, least: usize) -> Vec<IntegerField> {
    let (mut fields, mut rest) = (Vec::new(), tainted);
    while let Some(&first) = rest.first()
        && let Some(last_start) = len.checked_sub(width)
    {
        let position = first.min(last_start);
        let count = rest.partition_point(|&byte| byte < position + width);
        fields.extend((count > least).then_some(IntegerField {
            position,
            width,
            big_endian: false,
        }));
        rest = &rest[count..];
    }
    fields
}

/// Values that divide a field's range into parts that are each monotonic as an unsigned integer, a
/// signed one and a float.
fn sample_points(width: usize) -> Vec<u64> {
    let sign = 1 << (8 * width - 1);
    let powers = (0..8 * width as u32 - 1)
        .step_by(width.max(4))
        .map(|bit| 1u64 << bit);
    // As floats, these are about 1 and the greatest.
    let magnitudes = [0, sign / 2, sign - 1 - (sign >> 8)];
    let floats = magnitudes.into_iter().flat_map(|it| [it, sign | it]);
    let integers = powers.flat_map(|it| [it, it.wrapping_neg() & mask(width)]);
    floats.chain(integers).collect()
}

/// The least `x` with `x * divisor == dividend` modulo the width.
fn divide(dividend: u64, divisor: u64, width: usize) -> Option<u64> {
    let (dividend, twos) = (dividend & mask(width), divisor.trailing_zeros());
    let odd = divisor
        .checked_shr(twos)
        .filter(|_| dividend.trailing_zeros() >= twos)?;
    // Each of Newton's steps doubles the correct bits, and an odd number starts with three.
    let inverse = (0..5).fold(odd, |it, _| {
        it.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(it)))
    });
    Some((dividend >> twos).wrapping_mul(inverse) & mask(width) >> twos)
}

//! Finds length and offset fields from coverage alone.
//!
//! Raising such a field loses edges, and inserting as many bytes at the right place wins them
//! back. This is the idea of AFL++'s FrameShift.

use std::collections::HashSet;

use super::SizeField;
use crate::batch::MAX_INPUT_LEN;
use crate::mutate::{Mutant, integer};

/// Each field costs time in every insert and delete.
const MAX_FIELDS: usize = 64;
/// A step that keeps within most formats' limits and alignment.
const SMALL_STEP: usize = 16;
/// A field must guard at least one in this many of the entry's edges.
const MIN_LOSS_SHARE: usize = 50;
/// The insertion must win back at least one in this many of the lost edges.
const MIN_RECOVERY_SHARE: usize = 3;
/// How many of the latest fields are tried as the origin of an offset.
const KNOWN_ORIGINS: usize = 2;
const FILLER: u8 = b'A';
/// These change a value's parity and its sign.
const FLIPS: [u8; 2] = [0x01, 0x80];

/// An integer whose value could be a length or offset in this input.
#[derive(Clone, Copy)]
struct Candidate {
    position: usize,
    width: usize,
    big_endian: bool,
    value: usize,
}

impl Candidate {
    fn after(&self) -> usize {
        self.position + self.width
    }

    fn counting_from(&self, start: usize) -> SizeField {
        SizeField {
            position: self.position as u32,
            width: self.width as u8,
            big_endian: self.big_endian,
            start: start as u32,
            end: (start + self.value) as u32,
        }
    }
}

/// A byte that is the lowest of some candidates.
struct Suspect {
    position: usize,
    /// Widest first.
    readings: Vec<Candidate>,
    /// How many edges remain when it is raised, once that has been run.
    remaining: Option<usize>,
}

enum Halt<E> {
    Stopped,
    Failed(E),
}

struct Search<'a, Run> {
    input: &'a [u8],
    edges: usize,
    runs_left: usize,
    run: Run,
    fields: Vec<SizeField>,
    mutant: Mutant,
}

/// Finds the size fields of `input`, which hits `edges` edges, in at most `max_runs` runs.
///
/// `run` says how many of those edges another input still hits, or `None` to stop the search.
pub fn find_size_fields<E>(
    input: &[u8],
    edges: usize,
    max_runs: usize,
    run: impl FnMut(&[u8]) -> Result<Option<usize>, E>,
) -> Result<Vec<SizeField>, E> {
    let mut search = Search {
        input,
        edges,
        runs_left: max_runs,
        run,
        fields: Vec::new(),
        mutant: Mutant::default(),
    };
    match search.examine_all() {
        Err(Halt::Failed(error)) => Err(error),
        _ => Ok(search.fields),
    }
}

/// The integers in `1..=input.len()` that can be raised and whose lowest byte is at `lowest`,
/// widest first.
fn readings(input: &[u8], lowest: usize) -> impl Iterator<Item = Candidate> {
    let wide = [8, 4, 2]
        .into_iter()
        .flat_map(|width| [(width, true), (width, false)]);
    wide.chain([(1, false)])
        .filter_map(move |(width, big_endian)| {
            let position = lowest.checked_sub(if big_endian { width - 1 } else { 0 })?;
            let value = integer::read(input.get(position..position + width)?, big_endian);
            (1..=(input.len() as u64).min(integer::mask(width) - 1))
                .contains(&value)
                .then_some(Candidate {
                    position,
                    width,
                    big_endian,
                    value: value as usize,
                })
        })
}

impl<E, Run: FnMut(&[u8]) -> Result<Option<usize>, E>> Search<'_, Run> {
    /// Wide fields go first: nearly any byte could be a length, but few wider integers could.
    fn examine_all(&mut self) -> Result<(), Halt<E>> {
        let mut unexplained = Vec::new();
        for wide in [true, false] {
            let known = self.fields.len();
            let input = self.input;
            let is_wide = |&at: &usize| readings(input, at).next().map(|r| r.width > 1);
            for position in (0..input.len()).filter(|at| is_wide(at) == Some(wide)) {
                let mut suspect = Suspect {
                    position,
                    readings: readings(input, position).collect(),
                    remaining: None,
                };
                if self.stays_unexplained(&mut suspect)? {
                    unexplained.push(suspect);
                }
            }
            self.retry(&mut unexplained, known)?;
        }
        Ok(())
    }

    /// A field may show itself only once those around it are kept right.
    fn retry(&mut self, suspects: &mut Vec<Suspect>, mut known: usize) -> Result<(), Halt<E>> {
        while self.fields.len() > known {
            known = self.fields.len();
            for mut suspect in std::mem::take(suspects) {
                if self.stays_unexplained(&mut suspect)? {
                    suspects.push(suspect);
                }
            }
        }
        Ok(())
    }

    /// Records the field that a suspect belongs to. True if it matters and yet none was found.
    fn stays_unexplained(&mut self, suspect: &mut Suspect) -> Result<bool, Halt<E>> {
        suspect.readings.retain(|reading| self.is_free(reading));
        let Some(narrowest) = suspect.readings.last() else {
            return Ok(false);
        };
        let remaining = match suspect.remaining {
            Some(remaining) => remaining,
            None => self.raise_alone(narrowest)?,
        };
        suspect.remaining = Some(remaining);
        let lost = self.edges.saturating_sub(remaining);
        if lost == 0 || lost * MIN_LOSS_SHARE < self.edges {
            return Ok(false);
        }
        let enough = remaining + lost.div_ceil(MIN_RECOVERY_SHARE);
        let found = self.best_explanation(suspect, enough)?;
        self.fields.extend(&found);
        Ok(found.is_empty())
    }

    fn is_free(&self, candidate: &Candidate) -> bool {
        self.fields.iter().all(|field| {
            field.bytes().end <= candidate.position || candidate.after() <= field.bytes().start
        })
    }

    /// The fields whose growth wins back most edges, if that leaves `enough`.
    fn best_explanation(
        &mut self,
        suspect: &Suspect,
        enough: usize,
    ) -> Result<Vec<SizeField>, Halt<E>> {
        // A carry out of the lowest byte shows the byte order, but may exceed a limit.
        let carry = (256 - usize::from(self.input[suspect.position])).next_multiple_of(SMALL_STEP);
        let wide = suspect.readings.iter().filter(|reading| reading.width > 1);
        let narrowest_first = suspect.readings.iter().rev();
        let trials = (wide.map(|reading| (reading, carry)))
            .chain(narrowest_first.map(|reading| (reading, small_step(reading))));
        let (mut best, mut best_edges) = (Vec::new(), enough - 1);
        let mut tried = HashSet::new();
        for (reading, step) in trials {
            for fields in self.explanations(reading) {
                let order = reading.big_endian && step >= carry;
                if !tried.insert((fields[0].end, fields.len(), step, order)) {
                    continue;
                }
                let edges = self.grow(&fields, &vec![FILLER; step])?;
                if edges >= self.edges {
                    return Ok(fields);
                }
                if edges > best_edges {
                    (best, best_edges) = (fields, edges);
                }
            }
        }
        let short = self.short_record(&suspect.readings[0])?;
        Ok(short.map_or(best, |field| vec![field]))
    }

    /// The length of a record past whose end the parser reads, if the candidate is one.
    ///
    /// The parser then takes the record's optional fields from the next one, where no mutation can
    /// change them and leave that whole. So they get a place of their own, and each is varied there.
    fn short_record(&mut self, candidate: &Candidate) -> Result<Option<SizeField>, Halt<E>> {
        let field = candidate.counting_from(candidate.after());
        let (end, step) = (field.end as usize, small_step(candidate));
        let following = self.input.get(end..).unwrap_or_default();
        let mut copy = following[..step.min(following.len())].to_vec();
        if copy.is_empty() || self.grow(&[field], &copy)? < self.edges {
            return Ok(None);
        }
        for flips in FLIPS {
            for at in 0..copy.len() {
                copy[at] ^= flips;
                self.grow(&[field], &copy)?;
                copy[at] ^= flips;
            }
        }
        Ok(Some(field))
    }

    /// What a candidate may count, the likeliest first.
    fn explanations(&self, candidate: &Candidate) -> Vec<Vec<SizeField>> {
        let after = candidate.after();
        let mut origins = vec![after, 0, candidate.position];
        if candidate.width > 1 {
            // A tag may lie between the length and its data, or before it and be counted.
            origins.extend([after + 4, candidate.position.saturating_sub(4)]);
            origins.extend(
                self.fields
                    .iter()
                    .rev()
                    .take(KNOWN_ORIGINS)
                    .map(|f| f.start as usize),
            );
        }
        origins.retain(|origin| origin + candidate.value <= self.input.len());
        let alone = origins
            .iter()
            .map(|&origin| vec![candidate.counting_from(origin)]);
        let mut explanations: Vec<_> = alone.collect();
        let nested = self.ending_together(candidate);
        if nested.len() > 1 {
            explanations.insert(1, nested);
        }
        explanations
    }

    /// A length and those inside it that end where it does. A strict parser lets none grow alone.
    fn ending_together(&self, outer: &Candidate) -> Vec<SizeField> {
        let end = outer.after() + outer.value;
        let mut fields = vec![outer.counting_from(outer.after())];
        let mut inner = Candidate {
            position: outer.after(),
            ..*outer
        };
        let room = MAX_FIELDS - self.fields.len();
        while end <= self.input.len() && inner.after() < end && fields.len() < room {
            let bytes = &self.input[inner.position..inner.after()];
            inner.value = integer::read(bytes, inner.big_endian) as usize;
            if inner.value == end - inner.after() && self.is_free(&inner) {
                fields.push(inner.counting_from(inner.after()));
                inner.position = inner.after();
            } else {
                inner.position += 1;
            }
        }
        fields
    }

    fn raise_alone(&mut self, candidate: &Candidate) -> Result<usize, Halt<E>> {
        self.mutant.reset(self.input, &[]);
        let field = &mut self.mutant.bytes_mut()[candidate.position..candidate.after()];
        let raised = candidate.value + small_step(candidate);
        integer::write(field, raised as u64, candidate.big_endian);
        self.run_mutant()
    }

    /// Runs the input with `bytes` added at the end of what `fields` count.
    fn grow(&mut self, fields: &[SizeField], bytes: &[u8]) -> Result<usize, Halt<E>> {
        let at = fields[0].end as usize;
        self.mutant
            .reset(self.input, &[fields, &self.fields].concat());
        if !self.mutant.replace(at..at, bytes, MAX_INPUT_LEN) {
            return Ok(0);
        }
        self.mutant.repair_size_fields();
        self.run_mutant()
    }

    fn run_mutant(&mut self) -> Result<usize, Halt<E>> {
        if self.runs_left == 0 || self.fields.len() >= MAX_FIELDS {
            return Err(Halt::Stopped);
        }
        self.runs_left -= 1;
        (self.run)(self.mutant.bytes())
            .map_err(Halt::Failed)?
            .ok_or(Halt::Stopped)
    }
}

/// As much of [`SMALL_STEP`] as the field can hold.
fn small_step(candidate: &Candidate) -> usize {
    let headroom = integer::mask(candidate.width) - candidate.value as u64;
    headroom.min(SMALL_STEP as u64) as usize
}

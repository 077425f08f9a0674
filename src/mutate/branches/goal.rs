//! One execution of an integer compare, and how to find it again in another run's log.

use crate::compare::{Compare, CompareKind};
use crate::mutate::integer::{self, mask, signed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sides {
    pub left: u64,
    pub right: u64,
    pub width: usize,
}

impl Sides {
    pub fn of(compare: &Compare) -> Option<Self> {
        let (left, right) = (compare.left.bytes(), compare.right.bytes());
        let is_integer = compare.kind == CompareKind::Integer && left.len() == right.len();
        (is_integer && (1..=8).contains(&left.len())).then(|| Self {
            left: integer::read(left, false),
            right: integer::read(right, false),
            width: left.len(),
        })
    }

    /// Left less right, modulo their width.
    pub fn gap(self) -> u64 {
        self.left.wrapping_sub(self.right) & mask(self.width)
    }

    pub fn distance(self) -> u64 {
        self.left.abs_diff(self.right)
    }

    /// The shorter way round, so that it holds for signed sides too.
    pub fn nearness(self) -> u64 {
        self.gap().min(self.gap().wrapping_neg() & mask(self.width))
    }

    /// Unsigned or signed. Floats of one sign are ordered as their bits are, or the other way round.
    pub fn is_less(self, is_signed: bool) -> bool {
        match is_signed {
            true => signed(self.left, self.width) < signed(self.right, self.width),
            false => self.left < self.right,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GoalState {
    Unequal(Sides),
    Equal,
    /// Or equal: `rfuzz cc` does not log a compare whose sides are.
    Missing,
}

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    site: u32,
    hit: u8,
    /// How often its site was logged.
    hits: usize,
    pub sides: Sides,
}

impl Goal {
    /// The unequal executions of a site.
    pub fn all_at(site: u32, log: &[Compare]) -> impl Iterator<Item = Self> {
        let executions = at_site(site, log);
        executions.iter().filter_map(move |compare| {
            Some(Self {
                site,
                hit: compare.hit,
                hits: executions.len(),
                sides: Sides::of(compare).filter(|sides| sides.gap() != 0)?,
            })
        })
    }

    /// The same execution in a log where earlier ones may have become equal. None if it has too.
    pub fn renewed(&self, log: &[Compare]) -> Option<Self> {
        let gone = self.hits.saturating_sub(at_site(self.site, log).len());
        let hit = usize::from(self.hit).checked_sub(gone)?;
        Self::all_at(self.site, log).find(|goal| usize::from(goal.hit) == hit)
    }

    /// How many executions of its site are unequal.
    pub fn failures(&self, log: &[Compare]) -> usize {
        Self::all_at(self.site, log).count()
    }

    pub fn read(&self, log: &[Compare]) -> GoalState {
        let executions = at_site(self.site, log);
        let own = executions.iter().find(|compare| compare.hit == self.hit);
        match own.and_then(Sides::of) {
            Some(sides) if sides.gap() == 0 => GoalState::Equal,
            // If one has dropped out of the log, this may be the next.
            Some(sides) if executions.len() + 1 != self.hits => GoalState::Unequal(sides),
            _ => GoalState::Missing,
        }
    }

    /// Whether the two logs have the same sites, but for this one.
    pub fn keeps_path(&self, before: &[Compare], after: &[Compare]) -> bool {
        let sites = |log| {
            let groups = <[Compare]>::chunk_by(log, |one, next| one.site == next.site);
            groups
                .map(|group| group[0].site)
                .filter(|&site| site != self.site)
        };
        sites(before).eq(sites(after))
    }
}

/// A build's log is in the order of sites.
fn at_site(site: u32, log: &[Compare]) -> &[Compare] {
    let rest = &log[log.partition_point(|compare| compare.site < site)..];
    &rest[..rest.partition_point(|compare| compare.site == site)]
}

//! What makes two crashes the same bug: the family of the fault and the place where it struck.
//!
//! Callers are left out unless the place is in a helper of theirs, so one fault reached along many paths is one bug.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::class::FaultClass;
use super::frame::Frame;

/// A function that is on the stack this often is part of the recursion.
const RECURSIVE: usize = 4;
/// More than any runtime puts above the code at fault.
const WHOLE_STACK_FRAMES: usize = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signature {
    pub class: FaultClass,
    /// Crashes that share any one of these are the same bug. None if the place is unknown.
    places: Vec<String>,
    /// One line, such as `memory error in parse (parser.c:12)`.
    pub title: String,
}

impl Signature {
    pub fn nowhere(class: FaultClass) -> Self {
        Self {
            class,
            places: Vec::new(),
            title: class.to_string(),
        }
    }

    /// All the `places` and `marks` count, and `shown` names the bug.
    pub fn at(
        class: FaultClass,
        shown: Option<&Frame>,
        places: &[String],
        marks: &[String],
    ) -> Self {
        let Some(shown) = shown else {
            return Self::nowhere(class);
        };
        let preposition = if shown.function.is_some() { "in" } else { "at" };
        Self {
            class,
            places: vec![[places, marks].concat().join(" < ")],
            title: format!("{class} {preposition} {shown}"),
        }
    }

    /// For a stack on which the runtime cannot be told from the target. It counts up to the first
    /// call that recurs, so the depth of a recursion does not matter.
    pub fn by_whole_stack(class: FaultClass, shown: Option<&Frame>, stack: &[Frame]) -> Self {
        let mut places = Vec::from_iter(shown.map(Frame::place));
        for frame in stack.iter().take(WHOLE_STACK_FRAMES) {
            let place = frame.place();
            places.push(place.clone());
            if stack.iter().filter(|other| other.place() == place).count() > 1 {
                break;
            }
        }
        let mut signature = Self::at(class, shown, &places, &[]);
        let hash = xxhash_rust::xxh3::xxh3_64(places.concat().as_bytes());
        signature.title += &format!(", stack {:06x}", hash >> 40);
        signature
    }

    pub fn add_place(&mut self, another: &str) {
        for place in &mut self.places {
            *place += &format!(" < {another}");
        }
    }

    /// A smashed frame is noticed at any line of its function.
    pub fn in_function(class: FaultClass, frame: Option<&Frame>) -> Self {
        Self::in_functions(class, frame.map(function_of).into_iter().collect())
    }

    /// A runaway recursion ends in whichever function needs stack last, and may take several routes.
    pub fn of_recursion(own: &[Frame]) -> Self {
        let mut counts = BTreeMap::<String, usize>::new();
        for frame in own.iter().filter(|frame| !frame.is_inlined) {
            *counts.entry(function_of(frame)).or_default() += 1;
        }
        counts.retain(|_, count| *count >= RECURSIVE);
        if counts.is_empty() {
            return Self::in_function(FaultClass::StackOverflow, own.first());
        }
        Self::in_functions(FaultClass::StackOverflow, counts.into_keys().collect())
    }

    fn in_functions(class: FaultClass, places: Vec<String>) -> Self {
        let Some(first) = places.first() else {
            return Self::nowhere(class);
        };
        Self {
            class,
            title: format!("{class} in {first}"),
            places,
        }
    }

    pub fn is_placed(&self) -> bool {
        !self.places.is_empty()
    }

    /// A smashed stack may hide its culprit; it is then taken for one that is already known.
    pub fn matches(&self, other: &Self) -> bool {
        let is_shared = self.places.iter().any(|place| other.places.contains(place));
        let is_vague = !(self.is_placed() && other.is_placed());
        self.class == other.class
            && (is_shared
                || self.places == other.places
                || is_vague && self.class == FaultClass::StackSmash)
    }
}

fn function_of(frame: &Frame) -> String {
    frame.function.clone().unwrap_or_else(|| {
        let offset = frame.entry.or(frame.offset);
        Frame {
            offset,
            ..frame.clone()
        }
        .to_string()
    })
}

/// The distinct bugs seen so far, in order of first sight.
#[derive(Default)]
pub struct Catalogue(Vec<Signature>);

impl Catalogue {
    /// Returns the index of the bug that `signature` belongs to.
    pub fn file(&mut self, signature: &Signature) -> usize {
        let Some(index) = self.0.iter().position(|known| known.matches(signature)) else {
            self.0.push(signature.clone());
            return self.0.len() - 1;
        };
        if !self.0[index].is_placed() {
            self.0[index] = signature.clone();
        }
        index
    }

    pub fn titles(&self) -> Vec<String> {
        self.0.iter().map(|known| known.title.clone()).collect()
    }
}

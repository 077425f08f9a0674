//! Queue entries and the choice among them.

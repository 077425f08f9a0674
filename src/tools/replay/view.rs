//! A trace as AFL++'s tools show it.

use std::io::Write;

use crate::coverage::{bucket, hits};

/// What is shown of each hit count.
#[derive(Clone, Copy)]
pub enum CountView {
    /// Its bucket, numbered 1 to 8.
    Class,
    /// Its bucket's bit.
    Bucket,
    /// Only that it is not zero.
    Edge,
    Raw,
}

impl CountView {
    /// The edges that the target hit, in order, each with its value.
    pub fn tuples(self, trace: &[u8]) -> impl Iterator<Item = (u32, u8)> {
        // The runtime adds one to the first byte as a sign of life.
        let counts = hits(trace).map(|(edge, count)| (edge, count - u8::from(edge == 0)));
        counts
            .filter(|&(_, count)| count != 0)
            .map(move |(edge, count)| (edge, self.value(count)))
    }

    fn value(self, count: u8) -> u8 {
        match self {
            Self::Class => bucket(count).trailing_zeros() as u8 + 1,
            Self::Bucket => bucket(count),
            Self::Edge => 1,
            Self::Raw => count,
        }
    }
}

#[derive(Clone, Copy)]
pub enum TraceFormat {
    Text,
    /// What afl-cmin's scripts read.
    Cmin,
    /// One byte for each of this many edges.
    Binary(usize),
}

impl TraceFormat {
    pub fn render(self, tuples: &[(u32, u8)]) -> Vec<u8> {
        let mut out = match self {
            Self::Binary(len) => vec![0; len],
            Self::Text | Self::Cmin => Vec::new(),
        };
        for &(edge, value) in tuples {
            // Writing to a vector cannot fail.
            match self {
                Self::Text => drop(writeln!(out, "{edge:06}:{value}")),
                Self::Cmin => drop(writeln!(out, "{edge}{value:03}")),
                Self::Binary(_) => out[edge as usize] = value,
            }
        }
        out
    }
}

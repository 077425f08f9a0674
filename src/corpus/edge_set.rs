//! A set of edges in about one byte each, however large the map.

use serde::{Deserialize, Serialize};

/// The gaps between ascending edges, seven bits to a byte.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EdgeSet(Box<[u8]>);

const MORE: u8 = 0x80;

impl EdgeSet {
    pub fn from_ascending(edges: impl Iterator<Item = u32>) -> Self {
        let mut bytes = Vec::new();
        let mut previous = 0;
        for edge in edges {
            let mut gap = edge - previous;
            previous = edge;
            while gap >= u32::from(MORE) {
                bytes.push(gap as u8 | MORE);
                gap >>= 7;
            }
            bytes.push(gap as u8);
        }
        Self(bytes.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        let (mut edge, mut shift) = (0u32, 0u32);
        self.0.iter().filter_map(move |&byte| {
            edge = edge.wrapping_add(u32::from(byte & !MORE).wrapping_shl(shift));
            let is_last = byte & MORE == 0;
            shift = if is_last { 0 } else { shift.wrapping_add(7) };
            is_last.then_some(edge)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn gives_back_the_edges_it_was_given(edges in prop::collection::btree_set(0u32..1 << 29, 0..200)) {
            let set = EdgeSet::from_ascending(edges.iter().copied());
            prop_assert!(set.iter().eq(edges));
        }
    }
}

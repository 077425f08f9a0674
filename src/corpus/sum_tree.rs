//! Draws an index in proportion to its weight. Drawing and reweighing both take logarithmic time.

/// A complete binary tree in an array: leaves hold weights, the others their children's sum.
#[derive(Default)]
pub struct SumTree {
    nodes: Vec<f64>,
}

impl SumTree {
    pub fn refill(&mut self, weights: impl ExactSizeIterator<Item = f64>) {
        let leaves = weights.len().next_power_of_two();
        self.nodes.clear();
        self.nodes.resize(leaves, 0.0);
        self.nodes.extend(weights);
        self.nodes.resize(2 * leaves, 0.0);
        for node in (1..leaves).rev() {
            self.add_up(node);
        }
    }

    /// Whether `index` can be set without a refill.
    pub fn has_room_for(&self, index: usize) -> bool {
        index < self.leaves()
    }

    pub fn set(&mut self, index: usize, weight: f64) {
        let mut node = self.leaves() + index;
        self.nodes[node] = weight;
        while node > 1 {
            node /= 2;
            self.add_up(node);
        }
    }

    /// The index on which `fraction` of the total weight falls; none if nothing has weight.
    pub fn draw(&self, fraction: f64) -> Option<usize> {
        let total = self.nodes.get(1).filter(|&&total| total > 0.0)?;
        let (mut node, mut rest) = (1, fraction * total);
        while node < self.leaves() {
            node *= 2;
            // Rounding must not lead into a subtree that has no weight.
            if rest >= self.nodes[node] && self.nodes[node + 1] > 0.0 {
                rest -= self.nodes[node];
                node += 1;
            }
        }
        Some(node - self.leaves())
    }

    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    fn add_up(&mut self, node: usize) {
        self.nodes[node] = self.nodes[2 * node] + self.nodes[2 * node + 1];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(tree: &SumTree) -> [u32; 5] {
        let mut counts = [0; 5];
        for step in 0..100 {
            counts[tree.draw((f64::from(step) + 0.5) / 100.0).unwrap()] += 1;
        }
        counts
    }

    #[test]
    fn draws_in_proportion_and_follows_changes() {
        let mut tree = SumTree::default();
        tree.refill([1.0, 0.0, 3.0, 4.0, 2.0].into_iter());
        assert_eq!(tally(&tree), [10, 0, 30, 40, 20]);
        tree.set(3, 0.0);
        tree.set(1, 4.0);
        assert_eq!(tally(&tree), [10, 40, 30, 0, 20]);
        assert_eq!(tree.draw(1.0), Some(4));
    }

    #[test]
    fn nothing_is_drawn_from_no_weight() {
        let mut tree = SumTree::default();
        assert_eq!(tree.draw(0.5), None);
        tree.refill([0.0].into_iter());
        assert_eq!(tree.draw(0.5), None);
    }
}

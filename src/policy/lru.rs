//! Least recently used goes first: a list linked by slot number.

use std::iter;

use super::{Eviction, Slot, Warmth};

/// A ring through node 0, which stands for no slot. Slot `s` is node `s + 1`.
#[derive(Debug)]
pub struct Lru {
    nodes: Vec<Node>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Node {
    colder: u32,
    hotter: u32,
}

impl Default for Lru {
    fn default() -> Self {
        let nodes = vec![Node::default()];
        Self { nodes }
    }
}

impl Lru {
    fn hotter_than(&self, node: u32) -> Option<Slot> {
        self.nodes[node as usize].hotter.checked_sub(1)
    }
}

impl Eviction for Lru {
    fn insert(&mut self, slot: Slot, warmth: Warmth) {
        let node = slot + 1;
        if self.nodes.len() <= node as usize {
            self.nodes.resize(node as usize + 1, Node::default());
        }
        let (colder, hotter) = match warmth {
            Warmth::Hot => (self.nodes[0].colder, 0),
            Warmth::Cold => (0, self.nodes[0].hotter),
        };
        self.nodes[node as usize] = Node { colder, hotter };
        self.nodes[colder as usize].hotter = node;
        self.nodes[hotter as usize].colder = node;
    }

    fn touch(&mut self, slot: Slot) {
        self.remove(slot);
        self.insert(slot, Warmth::Hot);
    }

    fn remove(&mut self, slot: Slot) {
        let Node { colder, hotter } = self.nodes[slot as usize + 1];
        self.nodes[colder as usize].hotter = hotter;
        self.nodes[hotter as usize].colder = colder;
    }

    fn victim(&mut self) -> Option<Slot> {
        self.hotter_than(0)
    }

    fn coldest_first(&self) -> Box<dyn Iterator<Item = Slot> + '_> {
        let next = |&slot: &Slot| self.hotter_than(slot + 1);
        Box::new(iter::successors(self.hotter_than(0), next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_follows_use() {
        let mut lru = Lru::default();
        assert_eq!(lru.victim(), None);
        for slot in [3, 0, 5, 4] {
            lru.insert(slot, Warmth::Hot);
        }
        lru.touch(3);
        lru.remove(5);
        lru.insert(9, Warmth::Cold);
        assert_eq!(lru.coldest_first().collect::<Vec<_>>(), [9, 0, 4, 3]);
        assert_eq!(lru.victim(), Some(9));
    }
}

//! A queue of slots that can lose any of them in constant time: a list linked by slot number.

use std::iter;

use super::Slot;

/// A ring through node 0, which stands for no slot. Slot `s` is node `s + 1`.
#[derive(Debug)]
pub struct Queue {
    nodes: Vec<Node>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Node {
    ahead: u32,
    behind: u32,
}

impl Default for Queue {
    fn default() -> Self {
        let nodes = vec![Node::default()];
        Self { nodes }
    }
}

impl Queue {
    pub fn front(&self) -> Option<Slot> {
        self.behind(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        iter::successors(self.front(), |&slot| self.behind(slot + 1))
    }

    pub fn push_back(&mut self, slot: Slot) {
        self.link_node(slot + 1, self.nodes[0].ahead, 0);
    }

    pub fn push_front(&mut self, slot: Slot) {
        self.link_node(slot + 1, 0, self.nodes[0].behind);
    }

    pub fn move_to_back(&mut self, slot: Slot) {
        self.remove(slot);
        self.push_back(slot);
    }

    /// Moves the first `count` slots to the back, in their order.
    pub fn rotate(&mut self, count: usize) {
        if let Some(last) = self.iter().take(count).last() {
            self.unlink_node(0);
            self.link_node(0, last + 1, self.nodes[last as usize + 1].behind);
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.unlink_node(slot + 1);
    }

    fn unlink_node(&mut self, node: u32) {
        let Node { ahead, behind } = self.nodes[node as usize];
        self.nodes[ahead as usize].behind = behind;
        self.nodes[behind as usize].ahead = ahead;
    }

    fn behind(&self, node: u32) -> Option<Slot> {
        self.nodes[node as usize].behind.checked_sub(1)
    }

    fn link_node(&mut self, node: u32, ahead: u32, behind: u32) {
        *grown_to(&mut self.nodes, node) = Node { ahead, behind };
        self.nodes[ahead as usize].behind = node;
        self.nodes[behind as usize].ahead = node;
    }
}

/// The entry of a table that is indexed by slot.
pub fn grown_to<T: Default + Clone>(table: &mut Vec<T>, index: u32) -> &mut T {
    if table.len() <= index as usize {
        table.resize(index as usize + 1, T::default());
    }
    &mut table[index as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_move_as_told() {
        let mut queue = Queue::default();
        queue.rotate(1);
        assert_eq!(queue.front(), None);
        [3, 0, 5, 4]
            .into_iter()
            .for_each(|slot| queue.push_back(slot));
        queue.move_to_back(3);
        queue.remove(5);
        queue.push_front(9);
        assert!(queue.iter().eq([9, 0, 4, 3]));
        for count in [3, 4, 9] {
            queue.rotate(count);
            assert!(queue.iter().eq([3, 9, 0, 4]));
        }
    }
}

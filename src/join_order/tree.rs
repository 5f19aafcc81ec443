//! An order of joins.

use super::graph::Set;

#[derive(Debug, Clone)]
pub(super) struct Tree {
    pub set: Set,
    pub rows: f64,
    /// The side to build a hash table from, and the side to probe with. `None` for a single relation.
    pub sides: Option<Box<[Tree; 2]>>,
    /// Whether a limit will stop the probing, so that the sides must stand whatever their sizes.
    pub is_streamed: bool,
}

impl Tree {
    /// Empty for a single relation.
    pub fn build(&self) -> Set {
        self.sides.as_ref().map_or(0, |sides| sides[0].set)
    }

    /// The sets of all the trees beneath it.
    pub fn subsets(&self) -> Vec<Set> {
        let sides = self.sides.iter().flat_map(|sides| sides.iter());
        sides.flat_map(|side| side.subsets().into_iter().chain([side.set])).collect()
    }

    /// Whether it has all of `relations`, and neither of its sides does.
    pub fn is_first_to_have(&self, relations: Set) -> bool {
        let mut sides = self.sides.iter().flat_map(|sides| sides.iter());
        relations & !self.set == 0 && sides.all(|side| relations & side.set != 0)
    }
}

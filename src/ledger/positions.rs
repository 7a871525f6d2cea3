//! A set of positions, at a bit for each one of its range.

use crate::message::Position;

#[derive(Debug, Clone)]
pub struct Positions {
    /// The position of the first bit.
    first: i64,
    words: Vec<u64>,
}

impl Positions {
    /// Empty, and able to hold those after `after`.
    pub fn after(after: Position) -> Self {
        Self {
            first: after.next().0,
            words: Vec::new(),
        }
    }

    fn bit(&self, position: Position) -> Option<(usize, u64)> {
        let offset = usize::try_from(position.0 - self.first).ok()?;
        Some((offset / 64, 1 << (offset % 64)))
    }

    pub fn insert(&mut self, position: Position) {
        if let Some((word, bit)) = self.bit(position) {
            self.words.resize(self.words.len().max(word + 1), 0);
            self.words[word] |= bit;
        }
    }

    pub fn contains(&self, position: Position) -> bool {
        let has = |(word, bit)| {
            self.words
                .get(word)
                .is_some_and(|bits: &u64| bits & bit != 0)
        };
        self.bit(position).is_some_and(has)
    }

    /// In ascending order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Position> {
        let all = (self.first..self.first + self.words.len() as i64 * 64).map(Position);
        all.filter(|position| self.contains(*position))
    }
}

//! The items of one commit, with changes laid over them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::history::{Commit, Gaps, History};
use crate::item::{Item, Key};

/// `None` deletes.
pub(super) type Overlay = BTreeMap<Key, Option<Vec<u8>>>;

pub(super) struct View {
    pub history: History,
    /// The age of the commit.
    pub base: usize,
    pub overlay: Overlay,
}

impl View {
    pub fn of_newest(history: History) -> Self {
        Self { history, base: 0, overlay: Overlay::new() }
    }

    pub fn commit(&self) -> Commit<'_> {
        self.history.commit(self.base)
    }

    /// Visits the items in a range, in key order. The gaps are those of the commit.
    pub fn walk(&self, keys: &Range<Key>, mut visit: impl FnMut(&[u8], &[u8])) -> Gaps {
        let mut changes = self.overlay.range(keys.clone()).peekable();
        let gaps = self.commit().walk(keys, |key, value| {
            let mut is_replaced = false;
            while let Some((changed, value)) = changes.next_if(|(changed, _)| *changed.0 <= *key) {
                is_replaced = changed.0 == key;
                value.iter().for_each(|value| visit(&changed.0, value));
            }
            if !is_replaced {
                visit(key, value);
            }
        });
        changes.for_each(|(key, value)| value.iter().for_each(|value| visit(&key.0, value)));
        gaps
    }

    pub fn get(&self, key: &Key) -> Option<Item> {
        let value = self.overlay.get(key).cloned().or_else(|| self.commit().get(&key.0))??;
        Item::decode(&key.0, &value).ok()
    }

    /// Visits every item that can be read and understood, in key order. Returns how many gaps that leaves.
    pub fn visit_items(&self, mut visit: impl FnMut(Item)) -> u64 {
        let mut malformed = 0;
        let gaps =
            self.walk(&Key::all(), |key, value| Item::decode(key, value).map_or_else(|_| malformed += 1, &mut visit));
        gaps.0.len() as u64 + malformed
    }
}

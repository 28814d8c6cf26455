//! Walks the items of one commit, stepping over the nodes that are lost.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::files::Files;
use super::strays::Strays;
use crate::item::Key;
use crate::node::{Header, ITEMS_TABLE, Node, NodeId, Tree, table_root};
use crate::page_table::Root;
use crate::units::{Address, Ino};
use crate::volume::Volume;

/// Far more than any real tree has.
const MAX_DEPTH: usize = 32;

/// The keys of which a commit cannot tell whether it has them, in order.
#[derive(Default)]
pub(crate) struct Gaps(pub Vec<Range<Key>>);

impl Gaps {
    pub fn contains(&self, key: &Key) -> bool {
        self.0.get(self.0.partition_point(|gap| gap.end <= *key)).is_some_and(|gap| gap.contains(key))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The top of a commit's table of items.
#[derive(Clone, Copy)]
enum Top {
    Lost,
    Empty,
    At(NodeId),
}

pub(crate) struct History {
    pub(super) files: Files,
    /// Each with whether the way to it was sound.
    tops: Vec<(Top, bool)>,
    /// Of the newest commit, once it has been found to have lost a node.
    strays: OnceLock<Strays>,
}

#[derive(Clone, Copy)]
pub(crate) struct Commit<'a> {
    history: &'a History,
    /// 0 for the newest.
    pub age: usize,
}

fn find_top(files: &Files, commit: usize) -> Option<(Top, bool)> {
    let header = Header::parse(&files.page(commit, 0)?)?;
    let Some(tables) = header.tables else { return Some((Top::Empty, header.is_sound)) };
    let tables = files.node(commit, &tables)?;
    let (_, definition) = tables.pairs().find(|(name, _)| !tables.is_authentic || *name == ITEMS_TABLE.as_bytes())?;
    let top = match table_root(definition)? {
        Some(id) => Top::At(id.of_tree(Tree::Table { key_bytes: None, value_bytes: None })),
        None if tables.is_authentic => Top::Empty,
        None => Top::Lost,
    };
    Some((top, header.is_sound && tables.is_authentic))
}

impl History {
    /// `roots` are newest first, and there is at least one.
    pub fn new(volume: Arc<dyn Volume>, roots: Vec<Root>) -> Self {
        let files = Files::new(volume, roots);
        let top = |commit: usize| match files.roots[commit] == Root::default() {
            true => (Top::Empty, true),
            false => find_top(&files, commit).unwrap_or((Top::Lost, false)),
        };
        Self { tops: (0..files.roots.len()).map(top).collect(), files, strays: OnceLock::new() }
    }

    /// Spares the search for leaves that have lost their branch, which reads all of the metadata.
    pub fn without_strays(self) -> Self {
        Self { strays: Strays::default().into(), ..self }
    }

    pub fn commit(&self, age: usize) -> Commit<'_> {
        Commit { history: self, age }
    }

    /// The commits before the newest of which anything can be read, newest first.
    pub fn earlier(&self) -> impl Iterator<Item = Commit<'_>> {
        (1..self.tops.len()).map(|age| self.commit(age)).filter(|commit| commit.can_be_opened())
    }

    /// The blocks of all pages that have been read.
    pub fn blocks_read(&self) -> Vec<Address> {
        self.files.blocks_read()
    }
}

struct Walk<'a> {
    commit: Commit<'a>,
    keys: &'a Range<Key>,
    enter: &'a mut dyn FnMut(&NodeId) -> bool,
    visit: &'a mut dyn FnMut(&[u8], &[u8]),
    /// Of the nodes entered, so that a malformed tree cannot lead to one twice.
    pages: HashSet<usize>,
    gaps: Gaps,
}

fn within(keys: &Range<Key>, key: &[u8]) -> bool {
    *keys.start.0 <= *key && *key < *keys.end.0
}

impl Walk<'_> {
    fn lose(&mut self, bounds: Range<Key>) {
        let gap = bounds.start.max(self.keys.start.clone())..bounds.end.min(self.keys.end.clone());
        match self.gaps.0.last_mut() {
            _ if gap.is_empty() => {}
            Some(last) if last.end == gap.start => last.end = gap.end,
            _ => self.gaps.0.push(gap),
        }
    }

    /// Stands in for a node that is lost, with whatever leaves were under it.
    fn gather(&mut self, lost: Option<&NodeId>, bounds: Range<Key>) {
        let Some(strays) = self.commit.strays() else { return self.lose(bounds) };
        let leaves = strays.within(&bounds);
        // A leaf that is not as it was written cannot stand in for itself.
        if leaves.is_empty() || leaves.iter().any(|(_, id)| lost.is_some_and(|lost| lost.first_page == id.first_page)) {
            return self.lose(bounds);
        }
        let mut reached = bounds.start;
        for (keys, id) in leaves {
            if !strays.are_all_found {
                self.lose(reached..keys.start.clone());
            }
            reached = keys.end.clone();
            if keys.start < self.keys.end && self.keys.start < keys.end {
                match self.commit.history.files.node_in(0, id) {
                    Some(leaf) => self.visit_leaf(&leaf),
                    None => self.lose(keys.clone()),
                }
            }
        }
        if !strays.are_all_found {
            self.lose(reached..bounds.end);
        }
    }

    fn visit_leaf(&mut self, leaf: &Node) {
        leaf.pairs().filter(|(key, _)| within(self.keys, key)).for_each(|(key, value)| (self.visit)(key, value));
    }

    fn descend(&mut self, id: &NodeId, bounds: Range<Key>, depth: usize) {
        if !(self.enter)(id) {
            return;
        }
        let node = self.commit.history.files.node(self.commit.age, id);
        // A branch that is not as it was written still leads to children, and each of those has to prove itself.
        let node = node.filter(|node| node.is_authentic || !node.children.is_empty());
        let Some(node) = node.filter(|_| depth < MAX_DEPTH && self.pages.insert(id.first_page)) else {
            return self.gather(Some(id), bounds);
        };
        if node.children.is_empty()
            && !node.keys().take(1).chain(node.keys().next_back()).all(|key| within(&bounds, key))
        {
            return self.lose(bounds);
        }
        self.visit_leaf(&node);
        let first = node.keys().take_while(|&key| *key < *self.keys.start.0).count();
        for (index, child) in node.children.iter().enumerate().skip(first) {
            let after = |index: usize| {
                node.key(index).map(|key| Key::after(key).clamp(bounds.start.clone(), bounds.end.clone()))
            };
            let start = index.checked_sub(1).and_then(after).unwrap_or_else(|| bounds.start.clone());
            if start >= self.keys.end {
                break;
            }
            self.descend(child, start..after(index).unwrap_or_else(|| bounds.end.clone()), depth + 1);
        }
    }
}

impl<'a> Commit<'a> {
    pub fn root(self) -> Root {
        self.history.files.roots[self.age]
    }

    pub fn can_be_opened(self) -> bool {
        !matches!(self.history.tops[self.age].0, Top::Lost)
            || self.strays().is_some_and(|strays| !strays.within(&Key::all()).is_empty())
    }

    fn strays(self) -> Option<&'a Strays> {
        (self.age == 0).then(|| self.history.strays.get_or_init(|| Strays::find(&self.history.files)))
    }

    /// Whether the pages that lead to its items are as they were written.
    pub fn has_sound_top(self) -> bool {
        self.history.tops[self.age].1
    }

    /// Visits the items in a range, in key order.
    pub fn walk(self, keys: &Range<Key>, mut visit: impl FnMut(&[u8], &[u8])) -> Gaps {
        self.walk_some(keys, &mut |_| true, &mut visit)
    }

    fn walk_some(
        self,
        keys: &Range<Key>,
        enter: &mut dyn FnMut(&NodeId) -> bool,
        visit: &mut dyn FnMut(&[u8], &[u8]),
    ) -> Gaps {
        let mut walk = Walk { commit: self, keys, enter, visit, pages: HashSet::new(), gaps: Gaps::default() };
        match self.history.tops[self.age].0 {
            Top::Lost => walk.gather(None, Key::all()),
            Top::Empty => {}
            Top::At(top) => walk.descend(&top, Key::all(), 0),
        }
        walk.gaps
    }

    /// `None` if that cannot be told.
    pub fn get(self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        let mut found = None;
        let gaps = self.walk(&(Key(key.to_vec())..Key::after(key)), |_, value| found = Some(value.to_vec()));
        gaps.is_empty().then_some(found)
    }

    /// Whether the file is listed as having lost data, so that this is no news.
    pub fn knows_damaged(self, ino: Ino) -> bool {
        matches!(self.get(&Key::damaged(ino).0), Some(Some(_)))
    }

    /// Visits the items of the leaves that only one of two commits has, each with the other commit. Each node read is
    /// taken off `budget`.
    pub fn walk_unshared(self, earlier: Self, budget: &mut usize, mut visit: impl FnMut(Self, &[u8], &[u8])) {
        let (files, mut shared) = (&self.history.files, HashSet::new());
        let mut spend = || budget.checked_sub(1).map(|left| *budget = left).is_some();
        // Nodes are copied on write, so all below one that has not been written since is the same too.
        let mut is_new = |id: &NodeId| {
            let [own, other] = [self, earlier].map(|commit| files.pointer(commit.age, 0, id.first_page));
            let is_shared = own.is_some() && own == other;
            shared.extend(is_shared.then_some(*id));
            !is_shared && spend()
        };
        self.walk_some(&Key::all(), &mut is_new, &mut |key, value| visit(earlier, key, value));
        earlier.walk_some(&Key::all(), &mut |id| !shared.contains(id) && spend(), &mut |key, value| {
            visit(self, key, value)
        });
    }
}

//! Lets the database read only nodes that are well formed, and that the nodes above them vouch for.
//!
//! It trusts what it reads: over a malformed node it can panic twice, recurse without end or allocate gigabytes, and any
//! of those ends the process. A page that was damaged in memory before it got our checksum passes that, but not the one in
//! its parent; and a tree in which every such checksum fits has no cycle.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::complaints::Limit;
use crate::error::StoreError;
use crate::node::{Header, Node, NodeId, Tree, table_root};
use crate::page_set::PageSet;
use crate::pages::Pages;
use crate::units::BLOCK;

/// Outlives each opening of the database, whose own writes may still point to nodes that an earlier opening learnt of.
#[derive(Default)]
struct Known {
    /// By first page, each with the page that names it. `None` for what this process has written.
    nodes: HashMap<usize, Option<(NodeId, usize)>>,
    /// The pages that were free or had been let go when the file was opened. No node from the disks may name one.
    unused: PageSet,
    /// Why the map of free pages cannot be trusted. The items can be read all the same.
    map_fault: Option<String>,
    complaints: Limit,
}

pub(crate) struct Gate {
    pub pages: Pages,
    known: Arc<Mutex<Known>>,
}

impl Gate {
    pub fn new(pages: Pages) -> Self {
        let mut known = Known::default();
        if pages.len().is_ok_and(|len| len > 0) {
            match pages.free_pages() {
                Ok(found) => known.unused = found.unused,
                Err(error) => known.map_fault = Some(error.to_string()),
            }
        }
        Self { pages, known: Arc::new(Mutex::new(known)) }
    }

    /// Fails if the database must not be written to.
    pub fn check_map(&self) -> Result<(), StoreError> {
        let refusal = |fault: &String| io::Error::other(fault.clone()).into();
        self.known.lock().map_fault.as_ref().map(refusal).map_or(Ok(()), Err)
    }

    /// For a new opening of the database.
    pub fn take_over(&self) -> Self {
        Self { pages: self.pages.take_over(), known: self.known.clone() }
    }

    /// The nodes that a sound header refers to.
    fn vet_header(&self) -> Option<Vec<NodeId>> {
        let mut page = [0; BLOCK as usize];
        self.pages.read(0, &mut page).ok()?;
        let header = Header::parse(&page).filter(|header| header.is_sound)?;
        Some(header.tables.into_iter().chain(header.system_tables).collect())
    }
}

/// The nodes that a sound node refers to.
fn vet_node(id: &NodeId, bytes: &[u8]) -> Option<Vec<NodeId>> {
    let node = Node::parse(id, bytes.into()).filter(|node| node.is_authentic)?;
    let definitions = node.pairs().filter(|_| id.tree == Tree::Tables);
    let roots = definitions.map(|(_, definition)| table_root(definition)).collect::<Option<Vec<_>>>()?;
    let mut named: Vec<NodeId> = roots.into_iter().flatten().chain(node.children).collect();
    named.sort_by_key(|id| id.first_page);
    named.is_sorted_by(|a, b| a.first_page + a.pages <= b.first_page).then_some(named)
}

impl StorageBackend for Gate {
    fn len(&self) -> Result<u64, BackendError> {
        self.pages.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.pages.read(offset, out)?;
        let page = (offset / BLOCK) as usize;
        let expected = self.known.lock().nodes.get(&page).copied();
        let named = match expected {
            Some(None) => return Ok(()),
            Some(Some((id, _))) => vet_node(&id, out),
            None if page == 0 => self.vet_header(),
            None => None,
        };
        let mut known = self.known.lock();
        let is_its_own = |id: &NodeId| {
            id.is_plausible()
                && !known.unused.has_any_of(id.first_page..id.first_page + id.pages)
                && known.nodes.get(&id.first_page).is_none_or(|node| *node == Some((*id, page)))
        };
        let Some(named) = named.filter(|named| named.iter().all(is_its_own)) else {
            let fault = format!("page {page} of the metadata is malformed");
            // A slow reader of an earlier opening may bring a node that has been written over since.
            if self.pages.is_current()
                && let Some(others) = known.complaints.admit()
            {
                tracing::error!(
                    "{fault}, although its checksum fits{others}; test the machine's memory, then unmount and run `tactfs fsck`"
                );
            }
            return Err(io::Error::other(fault).into());
        };
        known.nodes.extend(named.into_iter().map(|id| (id.first_page, Some((id, page)))));
        Ok(())
    }

    fn set_len(&self, len_bytes: u64) -> Result<(), BackendError> {
        self.pages.set_len(len_bytes)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.pages.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.pages.write(offset, data)?;
        self.known.lock().nodes.insert((offset / BLOCK) as usize, None);
        Ok(())
    }
}

impl std::fmt::Debug for Gate {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Gate")
    }
}

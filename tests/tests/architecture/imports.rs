//! Which file of a crate imports which.
//!
//! A file imports the one that defines what it mentions, by whatever re-exports it is reached. A re-export is itself an
//! import, and a `mod` declaration is none.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::source::{Modules, Name};

/// From a file to those that it imports, each with one of the paths by which it does.
pub struct Imports<'a>(BTreeMap<&'a Path, BTreeMap<&'a Path, String>>);

/// Where a path leads.
enum Place {
    Module(Name),
    ItemOf(Name),
    OtherCrate,
}

fn resolve(modules: &Modules, from: &Name, path: &[String]) -> Place {
    let mut here = from.clone();
    for (index, segment) in path.iter().enumerate() {
        let child = [&here[..], std::slice::from_ref(segment)].concat();
        // `use anyhow::anyhow` binds the word that it starts with.
        let binding = (modules[&here].bindings.get(segment))
            .filter(|binding| (index == 0 || binding.is_reexport) && binding.path[0] != *segment);
        match (segment.as_str(), binding) {
            ("crate", _) => here.clear(),
            ("self", _) => {}
            ("super", _) => _ = here.pop(),
            _ if modules.contains_key(&child) => here = child,
            (_, Some(binding)) => match resolve(modules, &here, &binding.path) {
                Place::Module(module) => here = module,
                elsewhere => return elsewhere,
            },
            _ if index == 0 => return Place::OtherCrate,
            _ => return Place::ItemOf(here),
        }
    }
    Place::Module(here)
}

impl<'a> Imports<'a> {
    pub fn of(modules: &'a Modules) -> Self {
        let mut imports = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (name, module) in modules {
            for path in &module.mentions {
                let (Place::Module(target) | Place::ItemOf(target)) = resolve(modules, name, path) else { continue };
                let (from, to) = (&*module.file, &*modules[&target].file);
                if from != to {
                    imports.entry(from).or_default().entry(to).or_insert_with(|| path.join("::"));
                }
            }
        }
        Self(imports)
    }

    /// Describes the imports that `selects` picks, with the files' paths from `base`.
    pub fn list(&self, base: &Path, selects: impl Fn(&Path, &Path) -> bool) -> Vec<String> {
        let short = |file: &Path| file.strip_prefix(base).unwrap().display().to_string();
        let all = self.0.iter().flat_map(|(from, targets)| targets.iter().map(move |(to, path)| (from, to, path)));
        all.filter(|(from, to, _)| selects(from, to))
            .map(|(from, to, path)| format!("{} -> {} ({path})", short(from), short(to)))
            .collect()
    }

    /// Describes every import that is part of a circle.
    pub fn list_circles(&self, base: &Path) -> Vec<String> {
        self.list(base, |from, to| self.leads(to, from))
    }

    fn leads(&self, from: &Path, to: &Path) -> bool {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![from]);
        while let Some(file) = pending.pop() {
            let next = self.0.get(file).into_iter().flat_map(BTreeMap::keys);
            pending.extend(next.filter(|&&next| reached.insert(next)));
        }
        reached.contains(to)
    }
}

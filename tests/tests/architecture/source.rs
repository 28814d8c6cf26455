//! Reads a crate's modules, and the paths that each mentions. Comments and whatever is `#[cfg(test)]` are left out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemImpl, ItemMod, ItemUse, Lit, Meta, Type, UseTree, Visibility};

/// The segments of a path.
pub type Name = Vec<String>;
/// By their paths from the crate's root.
pub type Modules = BTreeMap<Name, Module>;

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// What each `use` binds.
    pub bindings: BTreeMap<String, Binding>,
    /// From `use`, code, macro calls and attributes alike.
    pub mentions: Vec<Name>,
    /// The types that have an `impl` here.
    pub extended: Vec<String>,
}

pub struct Binding {
    pub path: Name,
    pub is_reexport: bool,
}

pub fn read_crate(root: &Path) -> Modules {
    let mut modules = Modules::new();
    read_file(&mut modules, Name::new(), root, root.parent().unwrap());
    modules
}

fn read_file(modules: &mut Modules, name: Name, file: &Path, folder: &Path) {
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    read_items(modules, name, file, folder, &syntax.items);
}

/// `folder` has the files of the module's children.
fn read_items(modules: &mut Modules, name: Name, file: &Path, folder: &Path, items: &[Item]) {
    let mut reader = Reader { modules, name, folder, module: Module { file: file.into(), ..Module::default() } };
    items.iter().for_each(|item| reader.visit_item(item));
    reader.modules.insert(reader.name, reader.module);
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let is_cfg_test = |list: &syn::MetaList| list.path.is_ident("cfg") && list.tokens.to_string() == "test";
    attributes.iter().any(|attribute| attribute.meta.require_list().is_ok_and(is_cfg_test))
}

fn path_attribute(attributes: &[Attribute]) -> Option<String> {
    attributes.iter().find_map(|attribute| match &attribute.meta {
        Meta::NameValue(pair) if pair.path.is_ident("path") => match &pair.value {
            Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
            _ => None,
        },
        _ => None,
    })
}

struct Reader<'a> {
    modules: &'a mut Modules,
    name: Name,
    folder: &'a Path,
    module: Module,
}

impl Reader<'_> {
    fn read_use(&mut self, mut path: Name, tree: &UseTree, is_reexport: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.read_use(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.read_use(path.clone(), tree, is_reexport));
            }
            UseTree::Glob(_) => return self.module.mentions.push(path),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.module.mentions.push(path.clone());
        self.module.bindings.insert(alias.or(path.last().cloned()).unwrap(), Binding { path, is_reexport });
    }

    /// A single word in code is a variable or something already imported, even if a module is called the same.
    fn mention(&mut self, path: Name) {
        self.module.mentions.extend((path.len() > 1).then_some(path));
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if is_for_tests(&item.attrs) {
            return;
        }
        let word = item.ident.to_string();
        let (folder, name) = (self.folder.join(&word), [self.name.clone(), vec![word]].concat());
        if let Some((_, items)) = &item.content {
            read_items(self.modules, name, &self.module.file, &folder, items);
        } else if let Some(path) = path_attribute(&item.attrs) {
            let file = self.module.file.with_file_name(path);
            read_file(self.modules, name, &file, file.parent().unwrap());
        } else {
            let file = Some(folder.join("mod.rs")).filter(|file| file.exists());
            read_file(self.modules, name, &file.unwrap_or(folder.with_extension("rs")), &folder);
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        if item.leading_colon.is_none() && !is_for_tests(&item.attrs) {
            self.read_use(Name::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_item_impl(&mut self, item: &ItemImpl) {
        if is_for_tests(&item.attrs) {
            return;
        }
        if let Type::Path(extended) = &*item.self_ty {
            self.module.extended.extend(extended.path.segments.last().map(|last| last.ident.to_string()));
        }
        visit::visit_item_impl(self, item);
    }

    /// `pub(in crate::room)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let (mut path, mut colons) = (Name::new(), 0);
        for token in tokens.clone() {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 || !matches!(token, TokenTree::Ident(_)) {
                self.mention(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(word) => path.push(word.to_string()),
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
                _ => {}
            }
        }
        self.mention(path);
    }
}

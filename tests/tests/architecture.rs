//! The shape of the source: imports point one way. docs/architecture.md describes the engine's rooms.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[path = "architecture/imports.rs"]
mod imports;
#[path = "architecture/source.rs"]
mod source;

use std::fs;
use std::path::{Path, PathBuf};

use crate::imports::Imports;
use crate::source::read_crate;

/// From the top down. The other files of fs/src lie below them all.
const ROOMS: [&str; 13] = [
    "lib",
    "daemon",
    "fuse",
    "engine",
    "maintenance",
    "namespace",
    "write",
    "read",
    "inodes",
    "space",
    "commit",
    "flash",
    "volume",
];
const MOST_TOP_LEVEL_FILES: usize = 20;

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
}

/// Of libraries, programs, examples and tests, where cargo looks for them.
fn crate_roots(package: &Path) -> Vec<PathBuf> {
    let others = ["src/bin", "examples", "tests"].into_iter().flat_map(|folder| entries(&package.join(folder)));
    let others = others.map(|path| if path.is_dir() { path.join("main.rs") } else { path });
    let all = ["src/lib.rs", "src/main.rs"].map(|root| package.join(root)).into_iter().chain(others);
    all.filter(|path| path.is_file() && path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// `name.rs` belongs with `name/`.
fn room_of(file: &Path, source: &Path) -> String {
    let first = Path::new(file.strip_prefix(source).unwrap().iter().next().unwrap());
    first.file_stem().unwrap().to_str().unwrap().into()
}

fn upward_imports(source: &Path) -> Vec<String> {
    let depth = |file: &Path| ROOMS.iter().position(|room| *room == room_of(file, source)).unwrap_or(ROOMS.len());
    Imports::of(&read_crate(&source.join("lib.rs"))).list(source, |from, to| depth(to) < depth(from))
}

fn state_outside_the_engine(source: &Path) -> Vec<String> {
    let modules = read_crate(&source.join("lib.rs")).into_values();
    let extending = modules.filter(|module| module.extended.iter().any(|name| name == "State"));
    (extending.filter(|module| room_of(&module.file, source) != "engine"))
        .map(|module| module.file.strip_prefix(source).unwrap().display().to_string())
        .collect()
}

#[track_caller]
fn assert_none(what: &str, found: &[String]) {
    assert!(found.is_empty(), "{what}:\n{}", found.join("\n"));
}

fn assert_no_circles(selects: impl Fn(&str) -> bool) {
    let manifest: toml::Table = fs::read_to_string(workspace().join("Cargo.toml")).unwrap().parse().unwrap();
    let mut circles = Vec::new();
    let members = manifest["workspace"]["members"].as_array().unwrap().iter().map(|member| member.as_str().unwrap());
    for member in members.filter(|member| selects(member)) {
        let roots = crate_roots(&workspace().join(member));
        assert!(!roots.is_empty(), "{member:?} has no source");
        circles.extend(roots.iter().flat_map(|root| Imports::of(&read_crate(root)).list_circles(workspace())));
    }
    assert_none("these imports go round in circles", &circles);
}

#[test]
fn no_modules_of_the_engine_import_each_other_in_a_circle() {
    assert_no_circles(|member| member == "fs");
}

#[test]
fn no_other_modules_import_each_other_in_a_circle() {
    assert_no_circles(|member| member != "fs");
}

#[test]
fn the_rooms_import_only_downwards() {
    let source = workspace().join("fs/src");
    let missing = ROOMS.iter().filter(|room| !source.join(room).with_extension("rs").exists());
    assert_none("these rooms are not in fs/src", &missing.map(|room| room.to_string()).collect::<Vec<_>>());
    assert_none("these imports go up; return a value instead", &upward_imports(&source));
}

#[test]
fn only_the_engine_extends_its_state() {
    let found = state_outside_the_engine(&workspace().join("fs/src"));
    assert_none("these have an `impl State`; take the parts that are needed instead", &found);
}

#[test]
fn few_files_lie_outside_the_rooms() {
    let files: Vec<_> = entries(&workspace().join("fs/src")).filter(|path| path.is_file()).collect();
    assert!((1..=MOST_TOP_LEVEL_FILES).contains(&files.len()), "{files:#?}");
}

fn made_up_crate(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

/// In a crate where `a` imports its child `b`, which imports `c`, which is given.
fn circles_with(c: &str) -> Vec<String> {
    let folder = made_up_crate(&[
        ("lib.rs", "mod a; mod c; mod d; pub use a::A as Renamed; pub use d::D;"),
        ("a.rs", "pub mod b; pub struct A(b::B);"),
        ("a/b.rs", "use super::super::c::C; pub struct B(C);"),
        ("c.rs", c),
        ("d.rs", "pub struct D;"),
    ]);
    Imports::of(&read_crate(&folder.path().join("lib.rs"))).list_circles(folder.path())
}

#[test]
fn the_checker_finds_a_circle_however_it_is_written() {
    assert_eq!(
        circles_with("use crate::a::A;"),
        ["a/b.rs -> c.rs (super::super::c::C)", "a.rs -> a/b.rs (b::B)", "c.rs -> a.rs (crate::a::A)"]
    );
    for closing in [
        "use crate::{d::D, a::{self}};",
        "use super::a::*;",
        "pub use crate::Renamed;",
        "fn f() { use crate::a::A as _; }",
        "fn f(_: Vec<super::a::A>) {}",
        "fn f() { println!(\"{}\", (S { field: crate::a::A::new() })); }",
        "#[arg(value_parser = crate::a::parse)] struct C;",
        "mod inner { impl super::super::Renamed {} }",
    ] {
        assert_eq!(circles_with(closing).len(), 3, "{closing}");
    }
    assert_eq!(circles_with("use crate::a::b::B;").len(), 2);
}

#[test]
fn the_checker_takes_nothing_else_for_a_circle() {
    for harmless in [
        "use crate::D;",
        "use other::a::A; use anyhow::anyhow;",
        "/// See [`crate::a::A`].\nstruct C;",
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "fn f(a: u8) { let _ = (a, \"crate::a::A\"); }",
    ] {
        assert_none(harmless, &circles_with(harmless));
    }
}

#[test]
fn the_checker_finds_what_breaks_the_rooms() {
    let folder = made_up_crate(&[
        ("lib.rs", "mod engine; mod error; mod read; mod write; pub use write::Write;"),
        ("engine.rs", "use crate::read::Read; impl State {}"),
        ("write.rs", "use crate::error::Error;"),
        ("read.rs", "mod cache;"),
        ("read/cache.rs", "use crate::Write; impl State {}"),
        ("error.rs", "use crate::read::Read;"),
    ]);
    let expected = ["error.rs -> read.rs (crate::read::Read)", "read/cache.rs -> write.rs (crate::Write)"];
    assert_eq!(upward_imports(folder.path()), expected);
    assert_eq!(state_outside_the_engine(folder.path()), ["read/cache.rs"]);
}

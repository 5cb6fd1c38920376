//! The shape of `src/`: imports point down the layers and form no circle, and every file is part of the product.
//!
//! A module imports another if it names it, or anything below it, in a `use` declaration or in a path that starts
//! with `crate` or `super`. A re-exported item is imported from the module that it comes from. An item that a parent
//! defines itself belongs to none of its children, so they may all use it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::source::{Files, ModulePath, Modules};

/// The top-level modules, highest layer first. A module may import from its own layer and from those below.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["jobs"],
    &["backup", "restore", "import", "export", "copy", "transfer", "diff", "donor", "find", "cat", "explore"],
    &["source", "sink"],
    &["tarball"],
    &["stream"],
    &["grovel", "filter"],
    &["fill"],
    &["archive", "volume"],
    &["tree", "content"],
    &["spill", "lists", "memory", "monitor", "parallel", "patience", "error", "text", "shell", "xdg", "sys"],
];

/// These share a layer, and neither imports the other.
const APART: [&str; 2] = ["archive", "volume"];

/// The layers inside `archive/`, highest first. Its other modules only have to form no circle.
const ARCHIVE_LAYERS: &[&[&str]] = &[&["maintain"], &["sets"], &["blobs"], &["objects"], &["backend"]];

/// The imports among the children of one module: for each importer and imported, one place that shows it.
type Imports = BTreeMap<(String, String), String>;

fn violations(files: &Files) -> Vec<String> {
    let modules = super::source::modules(files);
    let mut found = Vec::new();
    for file in files.keys() {
        if file != "main.rs" && !modules.values().any(|module| module.file == *file) {
            found.push(format!("not part of the product: src/{file} is built only for tests, or not at all"));
        }
    }
    for path in modules.keys() {
        if let [name] = &path[..]
            && layer_of(LAYERS, name).is_none()
        {
            found.push(format!("in no layer: {name}"));
        }
    }
    for (parent, imports) in imports_by_parent(&modules) {
        let layers = match parent.as_str() {
            "crate" => LAYERS,
            "crate::archive" => ARCHIVE_LAYERS,
            _ => &[],
        };
        for ((from, to), place) in &imports {
            if let (Some(own), Some(other)) = (layer_of(layers, from), layer_of(layers, to))
                && other < own
            {
                found.push(format!("upward: {from} imports {to} ({place})"));
            }
            if parent == "crate" && APART.contains(&from.as_str()) && APART.contains(&to.as_str()) {
                found.push(format!("kept apart: {from} imports {to} ({place})"));
            }
            if leads_to(&imports, to, from) {
                found.push(format!("circle in {parent}: {from} imports {to} ({place})"));
            }
        }
    }
    found
}

fn layer_of(layers: &[&[&str]], name: &str) -> Option<usize> {
    layers.iter().position(|layer| layer.contains(&name))
}

fn leads_to(imports: &Imports, start: &str, goal: &str) -> bool {
    let mut reached = BTreeSet::from([start]);
    let mut pending = vec![start];
    while let Some(module) = pending.pop() {
        for (from, to) in imports.keys() {
            if from == module && reached.insert(to) {
                pending.push(to);
            }
        }
    }
    reached.contains(goal)
}

/// Each import counts between the two siblings at which the paths of the importer and the imported part.
fn imports_by_parent(modules: &Modules) -> BTreeMap<String, Imports> {
    let mut by_parent = BTreeMap::<String, Imports>::new();
    for (importer, module) in modules {
        for path in &module.paths {
            for imported in resolve(modules, importer, path) {
                let shared = importer.iter().zip(&imported).take_while(|(a, b)| a == b).count();
                if let (Some(from), Some(to)) = (importer.get(shared), imported.get(shared)) {
                    let parent = importer[..shared].iter().fold("crate".to_owned(), |path, name| path + "::" + name);
                    let place = format!("src/{}: {}", module.file, path.join("::"));
                    by_parent.entry(parent).or_default().entry((from.clone(), to.clone())).or_insert(place);
                }
            }
        }
    }
    by_parent
}

/// The module that `path` names in the module `start`, then each module that re-exports lead to from there.
fn resolve(modules: &Modules, start: &ModulePath, path: &[String]) -> Vec<ModulePath> {
    let mut at = start.clone();
    for (index, name) in path.iter().enumerate() {
        let child = [&at[..], std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if modules.contains_key(&child) => at = child,
            // The path starts with the name of another crate.
            _ if index == 0 => return Vec::new(),
            _ => {
                let mut passed = vec![at.clone()];
                if let Some(origin) = origin_of(modules, &at, name) {
                    passed.extend(resolve(modules, &at, &[&origin[..], &path[index + 1..]].concat()));
                }
                return passed;
            }
        }
    }
    vec![at]
}

/// The path by which the module `at` imports `name`, if it does.
fn origin_of(modules: &Modules, at: &ModulePath, name: &str) -> Option<Vec<String>> {
    let module = &modules[at];
    let has_name = |glob: &&Vec<String>| {
        resolve(modules, at, glob).last().is_some_and(|from| from != at && modules[from].defined.contains(name))
    };
    module.imported.get(name).or_else(|| module.globs.iter().find(has_name)).cloned()
}

fn read_files(top: &Path, directory: &Path, files: &mut Files) {
    for entry in std::fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            read_files(top, &path, files);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(top).unwrap().to_str().unwrap();
            files.insert(name.into(), std::fs::read_to_string(&path).unwrap());
        }
    }
}

#[test]
fn the_source_keeps_its_layers() {
    let top = super::repository("src");
    let mut files = Files::new();
    read_files(&top, &top, &mut files);
    let found = violations(&files);
    assert!(found.is_empty(), "{} violations:\n{}", found.len(), found.join("\n"));
}

/// The violations in a made-up crate, without the places that show them.
fn faults(files: &[(&str, &str)]) -> Vec<String> {
    let files = files.iter().map(|&(name, text)| (name.into(), text.into())).collect();
    violations(&files).iter().map(|fault| fault.split(" (").next().unwrap().to_owned()).collect()
}

/// The violations in a crate of the modules `cli` and `tree`, where `tree` has this text.
fn faults_of_tree(text: &str) -> Vec<String> {
    faults(&[("lib.rs", "mod cli; mod tree;"), ("cli.rs", "pub struct Exit;"), ("tree.rs", text)])
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for text in [
        "use crate::cli::Exit;",
        "use crate::{cli::{self as top, Exit}, tree};",
        "use super::cli::*;",
        "fn f<'a>(_: &'a str) { let _ = ('\"', '\\'', \"\\\"\", r#\"\"\"#); crate::cli::run::<u8>() }",
        "mod inner { fn f() -> super::super::cli::Exit {} }",
        "#[cfg(test)] use std::fs; use crate::cli;",
        "#[cfg(test)] mod tests { fn f() {} } use crate::cli;",
        "struct S { #[cfg(test)] a: u8, b: crate::cli::Exit }",
        "#[cfg(not(test))] use crate::cli;",
    ] {
        assert_eq!(faults_of_tree(text), ["upward: tree imports cli"], "{text}");
    }
}

#[test]
fn comments_strings_and_tests_import_nothing() {
    for text in [
        "/// [`Exit`](crate::cli::Exit)\n/* crate::cli */ fn f() {}",
        "const A: [&str; 2] = [\"crate::cli\", r#\"\" crate::cli\"#];",
        "#[cfg(test)] mod tests { use crate::cli::Exit; }",
        "#[cfg(test)] fn f<A, B>() { crate::cli::run() }",
        "use other::cli::Exit;",
    ] {
        assert_eq!(faults_of_tree(text), [""; 0], "{text}");
    }
}

#[test]
fn a_module_outside_the_table_is_found() {
    assert_eq!(faults(&[("lib.rs", "mod tree {} mod helpers {}")]), ["in no layer: helpers"]);
}

#[test]
fn archive_and_volume_may_not_import_each_other() {
    for (from, to) in [("archive", "volume"), ("volume", "archive")] {
        let text = format!("mod {from} {{ use crate::{to}::Thing; }} mod {to} {{}}");
        assert_eq!(faults(&[("lib.rs", &text)]), [format!("kept apart: {from} imports {to}")]);
    }
}

#[test]
fn the_archive_has_layers_of_its_own() {
    let text = "mod archive { mod backend {} mod blobs { use super::{backend, sets}; } mod sets {} }";
    assert_eq!(faults(&[("lib.rs", text)]), ["upward: blobs imports sets"]);
}

#[test]
fn a_circle_is_found_at_any_depth_and_through_re_exports() {
    let with_parent = |parent: &str| {
        faults(&[
            ("lib.rs", "mod tree { mod deep; }"),
            ("tree/deep/mod.rs", &format!("mod a; mod b; mod c; mod user; {parent}")),
            ("tree/deep/a.rs", "use super::b::B; pub struct A;"),
            ("tree/deep/b/mod.rs", "mod inner;"),
            ("tree/deep/b/inner.rs", "fn f() { crate::tree::deep::c::g() }"),
            ("tree/deep/c.rs", "use super::A;"),
            ("tree/deep/user.rs", "use super::a;"),
        ])
    };
    let circle = ["a imports b", "b imports c", "c imports a"].map(|it| format!("circle in crate::tree::deep: {it}"));
    assert_eq!(with_parent("pub use a::A;"), circle);
    assert_eq!(with_parent("use self::a::{Other as A};"), circle);
    assert_eq!(with_parent("pub use a::*;"), circle);
    assert_eq!(with_parent("pub struct A(a::A);"), [""; 0]);
}

#[test]
fn a_circle_within_a_layer_is_found() {
    let text = "mod text { use crate::error::Error; } mod error { use crate::text::shown; }";
    let circle = ["circle in crate: error imports text", "circle in crate: text imports error"];
    assert_eq!(faults(&[("lib.rs", text)]), circle);
}

#[test]
fn files_that_only_tests_build_are_found() {
    let found = faults(&[
        ("lib.rs", "mod tree; #[cfg(test)] mod fuzz;"),
        ("main.rs", ""),
        ("fuzz/mod.rs", "mod dice;"),
        ("fuzz/dice.rs", ""),
        ("tree/mod.rs", "mod samples; #[cfg(test)] pub(crate) mod crafted;"),
        ("tree/crafted.rs", ""),
        ("tree/samples.rs", "#![cfg(test)]"),
    ]);
    let expected = ["fuzz/dice.rs", "fuzz/mod.rs", "tree/crafted.rs", "tree/samples.rs"]
        .map(|file| format!("not part of the product: src/{file} is built only for tests, or not at all"));
    assert_eq!(found, expected);
}

//! Reads from Rust source what the rules on imports need: the modules, and the paths that each one names.
//! Comments, literals and whatever is under `#[cfg(test)]` are left out.

use std::collections::{BTreeMap, BTreeSet};

/// The text of each file, by its path below `src/`.
pub type Files = BTreeMap<String, String>;

/// The names that lead from the top of the crate to a module.
pub type ModulePath = Vec<String>;

const DEFINING_KEYWORDS: [&str; 7] = ["struct", "enum", "trait", "type", "fn", "const", "static"];

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// The paths of its `use` declarations, and those in its code that start with `crate` or `super`.
    pub paths: Vec<Vec<String>>,
    /// The path behind each name that a `use` declaration brings in.
    pub imported: BTreeMap<String, Vec<String>>,
    /// The paths of its `use path::*` declarations.
    pub globs: Vec<Vec<String>>,
    pub defined: BTreeSet<String>,
}

pub type Modules = BTreeMap<ModulePath, Module>;

/// Follows the `mod` declarations from `lib.rs`, as a build without tests does.
pub fn modules(files: &Files) -> Modules {
    let mut modules = Modules::new();
    read_module(files, Vec::new(), "lib.rs", &tokens(&files["lib.rs"]), &mut modules);
    modules
}

fn read_module<'a>(files: &Files, path: ModulePath, file: &str, mut rest: &'a [&'a str], modules: &mut Modules) {
    let mut module = Module { file: file.into(), ..Module::default() };
    let child = |name: &str| [&path[..], &[name.to_owned()]].concat();
    loop {
        rest = match rest {
            [] => break,
            ["#", "!", "[", "cfg", "(", "test", ")", ..] => return,
            ["#", "[", "cfg", "(", "test", ")", ..] | ["#", "[", "cfg", "(", "all", "(", "test", ..] => {
                after_item(after_group(&rest[1..]))
            }
            ["pub", "(", ..] => after_group(&rest[1..]),
            ["mod", name, ";", after @ ..] => {
                let stem = child(name).join("/");
                for file in [format!("{stem}.rs"), format!("{stem}/mod.rs")] {
                    if let Some(text) = files.get(&file) {
                        read_module(files, child(name), &file, &tokens(text), modules);
                    }
                }
                after
            }
            ["mod", name, "{", ..] => {
                let after = after_group(&rest[2..]);
                read_module(files, child(name), file, &rest[3..rest.len() - after.len() - 1], modules);
                after
            }
            ["use", next, ..] if *next != "<" => read_use(&rest[1..], Vec::new(), &mut module),
            ["crate" | "super", "::", ..] => {
                let mut named = vec![rest[0].to_owned()];
                let mut after = &rest[1..];
                while let ["::", name, more @ ..] = after {
                    named.push((*name).to_owned());
                    after = more;
                }
                module.paths.push(named);
                after
            }
            [keyword, name, ..] if DEFINING_KEYWORDS.contains(keyword) => {
                module.defined.insert((*name).to_owned());
                &rest[1..]
            }
            [_, after @ ..] => after,
        };
    }
    modules.insert(path, module);
}

/// Reads one tree of a `use` declaration below `prefix`, and returns the tokens after it.
fn read_use<'a>(tokens: &'a [&'a str], mut prefix: Vec<String>, module: &mut Module) -> &'a [&'a str] {
    let (name, bound, rest) = match tokens {
        ["::", rest @ ..] => return read_use(rest, prefix, module),
        ["{", inside @ ..] => {
            let mut rest = inside;
            while rest[0] != "}" {
                rest = read_use(rest, prefix.clone(), module);
                rest = rest.strip_prefix(&[","]).unwrap_or(rest);
            }
            return &rest[1..];
        }
        ["*", rest @ ..] => {
            module.paths.push(prefix.clone());
            module.globs.push(prefix);
            return rest;
        }
        [name, "::", rest @ ..] => {
            prefix.push((*name).to_owned());
            return read_use(rest, prefix, module);
        }
        [name, "as", alias, rest @ ..] => (*name, *alias, rest),
        [name, rest @ ..] => (*name, *name, rest),
        [] => return tokens,
    };
    if name != "self" {
        prefix.push(name.to_owned());
    }
    let bound = if bound == "self" { prefix[prefix.len() - 1].clone() } else { bound.to_owned() };
    module.paths.push(prefix.clone());
    module.imported.insert(bound, prefix);
    rest
}

/// Skips the bracket that `tokens` start with, and everything up to the one that closes it.
fn after_group<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    for (index, token) in tokens.iter().enumerate() {
        match *token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return &tokens[index + 1..];
        }
    }
    &[]
}

/// Skips one item, statement, field or variant.
fn after_item<'a>(mut tokens: &'a [&'a str]) -> &'a [&'a str] {
    // A comma ends a field or a variant, but not an item with several type parameters.
    let mut is_item = false;
    loop {
        tokens = match tokens {
            [] | [")" | "]" | "}", ..] => return tokens,
            [";", rest @ ..] => return rest,
            [",", rest @ ..] if !is_item => return rest,
            ["{", ..] => return after_group(tokens),
            ["(" | "[", ..] => after_group(tokens),
            [word, rest @ ..] => {
                is_item |= *word == "impl" || DEFINING_KEYWORDS.contains(word);
                rest
            }
        };
    }
}

/// Splits source into words, `::` and single marks.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(length) = comment_or_literal(text) {
            text = &text[length..];
            continue;
        }
        let word = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        let length = if text.starts_with("::") { 2 } else { word.max(first.len_utf8()) };
        if !first.is_whitespace() {
            tokens.push(&text[..length]);
        }
        text = &text[length..];
    }
    tokens
}

/// The length of the comment, string or character that `text` starts with, if it starts with one.
fn comment_or_literal(text: &str) -> Option<usize> {
    let through = |start: usize, end: &str| text[start..].find(end).map_or(text.len(), |at| start + at + end.len());
    if text.starts_with("//") {
        return Some(through(2, "\n"));
    }
    if text.starts_with("/*") {
        return Some(through(2, "*/"));
    }
    if let Some(raw) = ["r", "br", "cr"].iter().find_map(|prefix| text.strip_prefix(prefix)) {
        let unfenced = raw.trim_start_matches('#');
        let fence = &raw[..raw.len() - unfenced.len()];
        let inside = unfenced.strip_prefix('"')?;
        return Some(through(text.len() - inside.len(), &format!("\"{fence}")));
    }
    if text.starts_with("'\\") {
        return Some(through(3, "'"));
    }
    let mut characters = text.char_indices();
    match characters.next()?.1 {
        // Without a closing quote it is a lifetime.
        '\'' => characters.nth(1).filter(|&(_, c)| c == '\'').map(|(at, _)| at + 1),
        '"' => loop {
            match characters.next()? {
                (at, '"') => return Some(at + 1),
                (_, '\\') => drop(characters.next()),
                _ => {}
            }
        },
        _ => None,
    }
}

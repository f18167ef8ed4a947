//! No two files of a folder import each other, directly or in a longer circle, and no type spreads
//! its methods over several files.
//!
//! A file imports each module that a `use` or a path in it leads to. So `use super::Thing` imports
//! the parent's `mod.rs`, even if that only re-exports the thing. An inline module counts as
//! part of its file, so it names things by their paths from `crate`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const FOLDERS: [&str; 11] = [
    "client", "config", "ctl", "exchange", "flash", "protocol", "proxy", "region", "shard",
    "store", "worker",
];

const FOLDERS_OF_WHOLE_TYPES: [&str; 7] =
    ["exchange", "flash", "proxy", "region", "shard", "store", "worker"];

/// A loom test swaps this alias, so the files of `exchange` must take it from their parent.
const ALLOWED: &str = "exchange::atomic";

/// The source of each module, by its path in the crate.
type Sources = BTreeMap<String, String>;
type Imports<'a> = BTreeMap<&'a str, BTreeSet<&'a str>>;

fn read_folder(folder: &Path, module: &str, sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let inner = if name == "mod" { module.into() } else { format!("{module}::{name}") };
        if name == "tests" || name.ends_with("_tests") {
            continue;
        } else if path.is_dir() {
            read_folder(&path, &inner, sources);
        } else if path.extension().is_some_and(|it| it == "rs") {
            sources.insert(inner, fs::read_to_string(&path).unwrap());
        }
    }
}

fn sources_of(folder: &str) -> Sources {
    let mut sources = Sources::new();
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder);
    read_folder(&path, folder, &mut sources);
    sources
}

/// The paths outside comments and the test module, with `a::{b, c}` spelt out.
fn paths(source: &str) -> Vec<String> {
    let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines: Vec<_> = source.lines().map(|line| line.split("//").next().unwrap()).collect();
    // Each open brace has the prefix that it gives to the paths inside.
    let (mut found, mut prefixes, mut word) = (Vec::new(), vec![String::new()], String::new());
    for letter in lines.join("\n").chars() {
        if letter.is_alphanumeric() || "_:".contains(letter) {
            word.push(letter);
            continue;
        }
        let path = format!("{}{word}", prefixes.last().unwrap());
        if letter == '{' && word.ends_with("::") {
            prefixes.push(path);
        } else if !word.is_empty() && path.contains("::") {
            found.push(path);
        }
        if letter == '}' && prefixes.len() > 1 {
            prefixes.pop();
        }
        word.clear();
    }
    found
}

/// The module among `sources` that `path`, written in `module`, leads to.
fn target<'a>(module: &str, path: &str, sources: &'a Sources) -> Option<&'a str> {
    let mut parts: Vec<_> = module.split("::").collect();
    for part in path.split("::") {
        match part {
            "crate" => parts.clear(),
            "super" => _ = parts.pop(),
            "self" => {}
            _ => parts.push(part),
        }
    }
    let prefixes = (1..=parts.len()).rev().map(|length| parts[..length].join("::"));
    let mut prefixes = prefixes.take_while(|prefix| prefix != ALLOWED);
    prefixes.find_map(|prefix| sources.get_key_value(&prefix)).map(|(name, _)| name.as_str())
}

/// If this succeeds, `trail` ends with a module that it has passed before.
fn walk<'a>(module: &'a str, unvisited: &mut Imports<'a>, trail: &mut Vec<&'a str>) -> bool {
    let is_circle = trail.contains(&module);
    trail.push(module);
    let mut imports = unvisited.remove(module).into_iter().flatten();
    if is_circle || imports.any(|next| walk(next, unvisited, trail)) {
        return true;
    }
    trail.pop();
    false
}

fn circle(sources: &Sources) -> Option<String> {
    let mut imports = Imports::new();
    for (module, source) in sources {
        let targets = paths(source).into_iter().filter_map(|path| target(module, &path, sources));
        imports.insert(module, targets.filter(|it| it != module).collect());
    }
    let mut trail = Vec::new();
    sources.keys().find(|module| walk(module, &mut imports, &mut trail))?;
    let start = trail.iter().position(|it| Some(it) == trail.last())?;
    Some(trail[start..].join(" -> "))
}

/// The name of the type of each `impl` block that is not for a trait.
fn inherent_impls(source: &str) -> impl Iterator<Item = String> {
    let starts = source.match_indices("impl").map(|(at, _)| source.split_at(at));
    let blocks = starts.filter(|(before, rest)| {
        before.rsplit('\n').next().unwrap().trim().is_empty() && rest[4..].starts_with([' ', '<'])
    });
    blocks.filter_map(|(_, block)| {
        let (mut depth, mut head) = (0, String::new());
        for letter in block[4..].split('{').next()?.replace("->", "").chars() {
            match letter {
                '<' => depth += 1,
                '>' => depth -= 1,
                _ if depth == 0 => head.push(letter),
                _ => {}
            }
        }
        let words: Vec<_> = head.split_whitespace().take_while(|&word| word != "where").collect();
        let [path] = words[..] else { return None };
        path.rsplit("::").next().map(String::from)
    })
}

fn declares(source: &str, name: &str) -> bool {
    let words: Vec<_> = source.split(|it: char| !it.is_alphanumeric() && it != '_').collect();
    words.windows(2).any(|pair| matches!(pair[0], "struct" | "enum" | "union") && pair[1] == name)
}

/// Files may each declare a type of the same name, and then each has its own.
fn spread_types(sources: &Sources) -> Vec<String> {
    let mut modules_by_name = BTreeMap::<String, BTreeSet<&str>>::new();
    for (module, source) in sources {
        for name in inherent_impls(source) {
            modules_by_name.entry(name).or_default().insert(module);
        }
    }
    let spread = modules_by_name.into_iter().filter(|(name, modules)| {
        modules.len() > 1 && !modules.iter().all(|&module| declares(&sources[module], name))
    });
    spread
        .map(|(name, modules)| format!("{name}: {}", Vec::from_iter(modules).join(", ")))
        .collect()
}

#[test]
fn no_files_of_a_folder_import_each_other() {
    let circles: Vec<_> = FOLDERS.into_iter().filter_map(|it| circle(&sources_of(it))).collect();
    assert!(circles.is_empty(), "these files import each other:\n{}", circles.join("\n"));
}

#[test]
fn a_planted_circle_is_found() {
    let with_leaf = |leaf: &str| {
        let files = [
            ("exchange", "mod leaf;\nmod stem;\npub use stem::Stem;\n"),
            ("exchange::stem", "use super::{\n    leaf::{self, Leaf},\n};\n"),
            ("exchange::leaf", leaf),
        ];
        circle(&files.map(|(module, source)| (module.into(), source.into())).into())
    };
    assert_eq!(
        with_leaf("use super::Stem;").unwrap(),
        "exchange -> exchange::stem -> exchange::leaf -> exchange"
    );
    assert_eq!(
        with_leaf("fn grow() { crate::exchange::stem::grow() }").unwrap(),
        "exchange::stem -> exchange::leaf -> exchange::stem"
    );
    assert_eq!(with_leaf("use super::atomic::{AtomicU64, Ordering};"), None);
    assert_eq!(with_leaf("/// See [`super::Stem`].\n"), None);
    assert_eq!(with_leaf("#[cfg(test)]\nmod tests {\n    use super::super::Stem;\n}"), None);
}

#[test]
fn each_type_has_its_methods_in_one_file() {
    let sources = FOLDERS_OF_WHOLE_TYPES.into_iter().flat_map(sources_of).collect();
    let spread = spread_types(&sources);
    assert!(spread.is_empty(), "these types have methods in several files:\n{}", spread.join("\n"));
}

#[test]
fn a_planted_spread_type_is_found() {
    let with_leaf = |leaf: &str| {
        let stem = "pub struct Stem<T>(T);\nimpl<T> Stem<T> {}\nimpl Stem<u8> {}\n";
        let files = [("store::stem", stem), ("store::leaf", leaf)];
        spread_types(&files.map(|(module, source)| (module.into(), source.into())).into())
    };
    for leaf in [
        "impl Stem<u16> {}",
        "impl<T: Fn() -> Vec<u8>> super::stem::Stem<T> {}",
        "impl<T> Stem<T>\nwhere\n    T: for<'a> From<&'a str>,\n{\n}",
    ] {
        assert_eq!(with_leaf(leaf), ["Stem: store::leaf, store::stem"], "{leaf}");
    }
    for leaf in ["impl<T> Drop for Stem<T> {}", "// impl Stem {}", "struct Stem;\nimpl Stem {}"] {
        assert!(with_leaf(leaf).is_empty(), "{leaf}");
    }
}

//! Finds which file of `src` uses which. It relies on the layout that rustfmt gives.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// The names that lead from the crate's root to a module or an item.
pub type Names = Vec<String>;

pub struct Source {
    pub files: Vec<File>,
}

pub struct File {
    /// Within `src`.
    pub path: PathBuf,
    pub text: String,
    module: Names,
    /// The paths that its code uses, and those that it only passes on with `pub use`.
    used: Vec<Names>,
    exported: Vec<Names>,
}

impl Source {
    pub fn read() -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let read = |path: PathBuf| {
            File::parse(path.strip_prefix(&root).unwrap(), fs::read_to_string(&path).unwrap())
        };
        Self { files: rust_files(&root).into_iter().map(read).collect() }
    }

    /// Each module with each other module that defines something it uses. Test code is left out.
    pub fn imports(&self) -> BTreeSet<(Names, Names)> {
        let is_test = |name: &String| ["tests", "testing", "fuzz"].contains(&name.as_str());
        let files = self.files.iter().filter(|file| !file.module.iter().any(is_test));
        let imports =
            files.flat_map(|file| file.used.iter().map(|used| (file.module.clone(), self.definer(used))));
        imports.filter(|(from, to)| from != to).collect()
    }

    /// The module that defines the item at this path, which may be a re-export.
    fn definer(&self, path: &[String]) -> Names {
        let around = self.files.iter().filter(|file| path.starts_with(&file.module));
        let file = around.max_by_key(|file| file.module.len()).unwrap();
        match file.exported.iter().find(|exported| exported.last() == path.get(file.module.len())) {
            Some(exported) => self.definer(exported),
            None => file.module.clone(),
        }
    }
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

impl File {
    fn parse(path: &Path, text: String) -> Self {
        let names =
            Vec::from_iter(path.with_extension("").iter().map(|name| name.to_str().unwrap().to_owned()));
        let module = Vec::from_iter(names.into_iter().filter(|name| name != "mod" && name != "lib"));
        let lines = text.lines().take_while(|line| *line != "mod tests {").map(str::trim);
        let code = Vec::from_iter(lines.filter(|line| !line.starts_with("//") && !line.starts_with("#[cfg")))
            .join(" ");
        // The path in a visibility is no import.
        let code = code.replace("pub(in crate::", "pub(in ");
        let children = Vec::from_iter(code.split("mod ").skip(1).filter_map(|rest| rest.split(';').next()));

        let (mut used, mut exported) = (Vec::new(), Vec::new());
        for statement in code.split(';').map(str::trim) {
            let is_export = statement.starts_with("pub") && statement.split(' ').nth(1) == Some("use");
            for path in paths_in(statement) {
                let absolute = match path[0].as_str() {
                    "crate" => path[1..].to_vec(),
                    "super" => [&module[..module.len() - 1], &path[1..]].concat(),
                    first if children.contains(&first) => [&module[..], &path[..]].concat(),
                    _ => continue,
                };
                if is_export { &mut exported } else { &mut used }.push(absolute);
            }
        }
        Self { path: path.to_owned(), text, module, used, exported }
    }
}

/// Every path of two or more names in some code, with `a::{b, c}` as `a::b` and `a::c`.
fn paths_in(code: &str) -> Vec<Names> {
    let is_in_path = |next: char| next.is_alphanumeric() || "_:".contains(next);
    let (mut paths, mut prefixes) = (Vec::new(), Vec::<&str>::new());
    for piece in code.split_inclusive(|next| !is_in_path(next)) {
        let word = piece.trim_end_matches(|next| !is_in_path(next));
        if piece.ends_with("::{") {
            prefixes.push(word);
        } else if !word.is_empty() {
            paths.push(Vec::from_iter((prefixes.concat() + word).split("::").map(str::to_owned)));
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths.retain(|path| path.len() > 1);
    paths
}

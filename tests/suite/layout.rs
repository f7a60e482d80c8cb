//! The source against the rules of docs/architecture.md.

use std::fs;
use std::path::{Path, PathBuf};

/// Each module, and those that it may not use.
const FORBIDDEN: [(&str, &str); 9] = [
    ("cbor", "protocol identity transport hub cluster client daemon cli"),
    ("protocol", "identity transport hub cluster client daemon cli"),
    ("identity", "transport hub cluster client daemon cli"),
    ("transport", "hub cluster client daemon cli"),
    ("hub", "transport cluster client daemon cli"),
    ("cluster", "identity transport client daemon cli"),
    ("client", "hub cluster daemon cli"),
    ("daemon", "client cli"),
    ("cli", "identity hub cluster daemon"),
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_point_one_way() {
    for (module, forbidden) in FORBIDDEN {
        for path in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module)) {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            for used in code.flat_map(|line| line.split("crate::").skip(1)) {
                let used = used.split(|character: char| !character.is_alphanumeric()).next().unwrap();
                assert!(!forbidden.split(' ').any(|name| name == used), "{} uses {used}", path.display());
            }
        }
    }
}

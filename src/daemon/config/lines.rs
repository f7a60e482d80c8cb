//! Names the line of the config that something stands on.

use std::path::{Path, PathBuf};

use toml::Spanned;

/// Any two are equal, since where a setting stands is no part of its meaning.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lines {
    pub(crate) path: PathBuf,
    /// The offset of each line feed.
    ends: Vec<usize>,
}

impl Lines {
    pub(super) fn new(path: &Path, text: &str) -> Self {
        Self { path: path.to_owned(), ends: text.match_indices('\n').map(|(offset, _)| offset).collect() }
    }

    /// Such as `/etc/bhub.toml:12`.
    pub(crate) fn place_of<T>(&self, value: &Spanned<T>) -> String {
        format!("{}:{}", self.path.display(), self.ends.partition_point(|&end| end < value.span().start) + 1)
    }
}

impl PartialEq for Lines {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

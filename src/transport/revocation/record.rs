//! What the hub remembers of its clients' certificates, beside what the revocation lists say.
//!
//! A list names serial numbers and not keys, and cannot show that a newer list has existed. The
//! record holds both. It is a text file to which lines are only added:
//!
//! ```text
//! issued  ISSUER SERIAL KEY
//! revoked ISSUER SERIAL [KEY]
//! list    CA PART NUMBER TIME
//! ```

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use num_bigint::BigUint;

use super::{CertificateId, Fingerprint, ListId, ListVersion, Signer};
use crate::protocol::KeyId;
use crate::transport::certificate::Date;
use crate::transport::{SetupError, file};

pub(crate) const RECORD_FILE: &str = "ca.record";

const HEADING: &str = "# bhd's record of client certificates and revocation lists. Back it up with ca.key.\n";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Record {
    /// The certificates that `bhd cert issue` has made.
    pub(crate) issued: BTreeMap<CertificateId, KeyId>,
    /// Each with its key, where that is known.
    pub(crate) revoked: BTreeMap<CertificateId, Option<KeyId>>,
    /// The newest version that has been in use.
    lists: BTreeMap<ListId, ListVersion>,
}

impl Record {
    /// An empty record if there is no file.
    pub(crate) fn read(path: &Path) -> Result<Self, SetupError> {
        let (text, mut record) = (read_text(path)?, Self::default());
        for (number, line) in text.split_inclusive('\n').enumerate() {
            // A crash may have cut the last line short.
            if !is_text(line) || (record.add_line(line).is_none() && line.ends_with('\n')) {
                let (path, number) = (path.display(), number + 1);
                return Err(SetupError(format!(
                    "{path}:{number}: this line is damaged; restore the file, or delete the line"
                )));
            }
        }
        Ok(record)
    }

    fn add_line(&mut self, line: &str) -> Option<()> {
        let hash = |text: &str| Fingerprint::from_str_radix(text, 16).ok();
        let number =
            |text: &str, radix| BigUint::parse_bytes(text.as_bytes(), radix).filter(|_| text.len() <= 256);
        let id = |issuer, serial| Some(CertificateId { issuer: hash(issuer)?, serial: number(serial, 16)? });
        match Vec::from_iter(line.split_whitespace())[..] {
            _ if line.contains('#') => {}
            ["issued", issuer, serial, key] => {
                self.issued.extend([(id(issuer, serial)?, key.parse().ok()?)]);
            }
            ["revoked", issuer, serial, key] => {
                self.add_revoked(id(issuer, serial)?, Some(key.parse().ok()?))
            }
            ["revoked", issuer, serial] => self.add_revoked(id(issuer, serial)?, None),
            ["list", ca, part, version, issued] => {
                let version =
                    ListVersion { number: number(version, 10)?, issued: Date(issued.parse().ok()?) };
                self.add_list(ListId { ca: hash(ca)?, part: hash(part)? }, version);
            }
            ["issued" | "revoked" | "list", ..] => return None,
            // A blank line, or one that a later release has added.
            _ => line
                .trim_start()
                .chars()
                .next()
                .is_none_or(|first| first.is_ascii_lowercase())
                .then_some(())?,
        }
        Some(())
    }

    pub(crate) fn add_revoked(&mut self, id: CertificateId, key: Option<KeyId>) {
        let known = self.revoked.entry(id).or_default();
        *known = known.or(key);
    }

    pub(crate) fn add_list(&mut self, id: ListId, version: ListVersion) {
        if self.lists.get(&id).is_none_or(|known| *known < version) {
            self.lists.insert(id, version);
        }
    }

    pub(crate) fn list(&self, id: ListId) -> Option<&ListVersion> {
        self.lists.get(&id)
    }

    pub(super) fn list_ids(&self) -> impl Iterator<Item = ListId> {
        self.lists.keys().copied()
    }

    pub(crate) fn has_list_from(&self, ca: Signer) -> bool {
        self.lists.keys().any(|list| list.ca == ca.id)
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.issued.extend(other.issued.clone());
        other.revoked.iter().for_each(|(id, key)| self.add_revoked(id.clone(), *key));
        other.lists.iter().for_each(|(id, version)| self.add_list(*id, version.clone()));
    }

    /// Adds to the file whatever it lacks of this record.
    pub(crate) fn save(&self, path: &Path) -> Result<(), SetupError> {
        if *self == Self::default() {
            return Ok(());
        }
        let (saved, mut lines) = (Self::read(path)?, String::new());
        let mut line = |line: std::fmt::Arguments<'_>| _ = writeln!(lines, "{line}");
        for (id, key) in self.issued.iter().filter(|(id, _)| !saved.issued.contains_key(id)) {
            line(format_args!("issued {:016x} {:x} {key}", id.issuer, id.serial));
        }
        for (id, key) in self
            .revoked
            .iter()
            .filter(|(id, key)| saved.revoked.get(id).is_none_or(|known| known.is_none() && key.is_some()))
        {
            let key = key.map(|key| format!(" {key}")).unwrap_or_default();
            line(format_args!("revoked {:016x} {:x}{key}", id.issuer, id.serial));
        }
        for (id, version) in self.lists.iter().filter(|(id, version)| saved.lists.get(id) < Some(version)) {
            line(format_args!("list {:016x} {:x} {} {}", id.ca, id.part, version.number, version.issued.0));
        }
        if lines.is_empty() { Ok(()) } else { append(path, &lines) }
    }
}

/// A crash can leave NUL bytes in place of the last lines.
fn is_text(line: &str) -> bool {
    let before_comment = line.split('#').next().unwrap_or_default();
    before_comment.chars().all(|next| next.is_ascii_graphic() || next.is_whitespace() || next == '\0')
}

fn read_text(path: &Path) -> Result<String, SetupError> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        _ => Ok(file::decode(&file::read_up_to("record", path, 1 << 30)?)),
    }
}

fn append(path: &Path, lines: &str) -> Result<(), SetupError> {
    let text = read_text(path)?;
    let start = match text.rsplit('\n').next().unwrap_or_default() {
        _ if text.is_empty() => HEADING,
        "" => "",
        last if Record::default().add_line(last).is_some() => "\n",
        _ => " # cut short\n",
    };
    let attempt = || {
        let mut file = OpenOptions::new().append(true).create(true).open(path)?;
        // An editor may have saved it as UTF-16, to which these lines could not be added.
        if fs::read(path)?.contains(&0) {
            fs::write(path, &text)?;
        }
        // What root makes in the service's folder must stay writable by the service.
        if text.is_empty() && rustix::process::geteuid().is_root() {
            let owner = fs::metadata(path.with_file_name("."))?;
            std::os::unix::fs::fchown(&file, Some(owner.uid()), Some(owner.gid()))?;
        }
        file.write_all(format!("{start}{lines}").as_bytes())?;
        file.sync_all()
    };
    attempt().map_err(|error: io::Error| file::failure("write", "record", path, &error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_survives_a_cut_line_and_an_editor_and_names_a_damaged_line() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut record) = (folder.path().join(RECORD_FILE), Record::default());
        let id = |serial: u8| CertificateId { issuer: 7, serial: serial.into() };
        record.issued.insert(id(1), KeyId::of_public_key(b""));
        record.add_list(ListId { ca: 7, part: 0 }, ListVersion { number: 2_u8.into(), issued: Date(5) });
        let edits: [fn(String) -> Vec<u8>; 3] = [
            |text| (text + "revoked 00").into(),
            |text| text.trim_end().into(),
            |text| text.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        record.save(&path).unwrap();
        for (serial, edit) in (1..).zip(edits) {
            fs::write(&path, edit(fs::read_to_string(&path).unwrap())).unwrap();
            record.add_revoked(id(serial), None);
            record.save(&path).unwrap();
            assert_eq!(Record::read(&path).unwrap(), record);
        }
        fs::write(&path, "\nrevoked 7\n").unwrap();
        assert!(Record::read(&path).unwrap_err().0.contains("ca.record:2: this line is damaged"));
    }
}

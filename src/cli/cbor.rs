//! `bhclient cbor`: CBOR for people, with no hub.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::PathBuf;

use super::failure::Failure;
use crate::cbor::{self, Hex, HexReader, Notation, Sequence};
use crate::printable::printable_json;
use crate::transport::file;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print each item in diagnostic notation, which encode turns back into the same bytes
    Diag {
        #[command(flatten)]
        input: Input,
        /// Spread items over lines, and explain tags in comments
        #[arg(long)]
        pretty: bool,
    },
    /// Turn diagnostic notation, or JSON, into CBOR
    Encode(Input),
    /// Print each item as a line of JSON
    Json(Input),
    /// Check that every item is well formed and valid
    Check(Input),
}

#[derive(Debug, clap::Args)]
pub(super) struct Input {
    /// What to read [default: stdin]
    file: Option<PathBuf>,

    /// The CBOR is in hex digits; encode always writes those to a terminal
    #[arg(long)]
    hex: bool,
}

/// Flushes the output before it waits for input, so that a live stream shows as it comes.
struct Flushing<'a, W>(Box<dyn Read>, &'a RefCell<W>);

impl<W: Write> Read for Flushing<'_, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let _the_next_write_will_tell = self.1.borrow_mut().flush();
        self.0.read(buffer)
    }
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    let (Command::Diag { input, .. } | Command::Encode(input) | Command::Json(input) | Command::Check(input)) =
        command;
    let path = input.file.as_ref().filter(|path| path.as_os_str() != "-");
    let source: Box<dyn Read> = match path {
        Some(path) => Box::new(
            File::open(path)
                .map_err(|error| Failure::Other(file::failure("read", "file", path, &error).0))?,
        ),
        None => Box::new(io::stdin().lock()),
    };
    let out = RefCell::new(BufWriter::with_capacity(64 << 10, io::stdout().lock()));
    let source = Flushing(source, &out);
    let wrong = |error: cbor::Error| {
        Failure::Other(format!("{} is {error}", path.map_or("stdin".into(), |path| path.to_string_lossy())))
    };

    if let Command::Encode(_) = command {
        let hex = input.hex || io::stdout().is_terminal();
        for item in Notation::new(source) {
            let (item, mut out) = (item.map_err(wrong)?, out.borrow_mut());
            if hex { writeln!(out, "{}", Hex(item.as_bytes())) } else { out.write_all(item.as_bytes()) }?;
        }
        return Ok(out.borrow_mut().flush()?);
    }

    let source: Box<dyn Read> = if input.hex { Box::new(HexReader::new(source)) } else { Box::new(source) };
    let (mut items, mut count) = (Sequence::new(source), 0_u64);
    while let (start, Some(item)) = (items.offset(), items.next()) {
        let (item, mut out) = (item.map_err(wrong)?, out.borrow_mut());
        match command {
            Command::Diag { pretty: true, .. } => writeln!(out, "{item:#}")?,
            Command::Diag { .. } => writeln!(out, "{item}")?,
            Command::Json(_) => writeln!(
                out,
                "{}",
                printable_json(item.to_json().map_err(|error| wrong(error.after(start)))?)
            )?,
            _ => item.check().map_err(|error| wrong(error.after(start)))?,
        }
        count += 1;
    }
    if let Command::Check(_) = command {
        writeln!(
            out.borrow_mut(),
            "{count} valid item{} in {} bytes",
            if count == 1 { "" } else { "s" },
            items.offset()
        )?;
    }
    Ok(out.borrow_mut().flush()?)
}

//! Reads diagnostic notation (RFC 8949 section 8, RFC 8610 appendix G), and so also JSON.
//!
//! cbor-edn reads the literals. The structure is read here, since it has no streaming, no bound on
//! depth and no adjacent strings.

mod literal;
mod source;

use std::io::Read;
use std::str::FromStr;

use super::error::{Place, TOO_LARGE, too_deep};
use super::{Error, ErrorKind, Item, MAX_DEPTH, MAX_SIZE, Major};
#[cfg(feature = "cli")]
pub(crate) use source::HexReader;
use source::Source;

/// The items of a stream of notation, separated by commas or space. It holds one at a time, and
/// ends after its first error.
///
/// ```
/// let items: Result<Vec<_>, _> = bhub::cbor::Notation::new(&b"0x10 /sixteen/, h'ff'"[..]).collect();
/// assert_eq!(items?[1].as_bytes(), [0x41, 0xff]);
/// # Ok::<(), bhub::cbor::Error>(())
/// ```
#[derive(Debug)]
pub struct Notation<R> {
    source: Source<R>,
    out: Vec<u8>,
    /// A word that was read in search of a string to join, and begins the next item.
    next_word: Option<(Place, String)>,
    begun: bool,
    failed: bool,
}

impl<R: Read> Notation<R> {
    /// It does its own buffering, and takes UTF-8, or UTF-16 with a byte order mark.
    pub fn new(input: R) -> Self {
        Self { source: Source::new(input), out: Vec::new(), next_word: None, begun: false, failed: false }
    }

    fn top_item(&mut self) -> Result<Option<Item>, Error> {
        if self.next_word.is_none() {
            self.source.skip_space(false)?;
            if std::mem::replace(&mut self.begun, true) && self.source.eat(',')? {
                self.source.skip_space(false)?;
            }
            if self.source.peek()?.is_none() {
                return Ok(None);
            }
        }
        self.item(0)?;
        Ok(Some(Item(std::mem::take(&mut self.out))))
    }

    fn item(&mut self, depth: usize) -> Result<(), Error> {
        let (place, word) = self.word()?;
        let wrong = |why: String| Error::new(ErrorKind::Malformed, place, why);
        match (word.as_str(), self.source.peek()?) {
            ("float", Some('\'')) => {
                let bits = self.quoted(place, &word)?;
                let size = [2, 4, 8].iter().position(|&len| len == bits.len());
                self.out.push(0xf9 + size.ok_or_else(|| wrong("a float has 2, 4 or 8 bytes".into()))? as u8);
                self.out.extend(bits);
            }
            (_, Some('\'')) | ("", Some('"' | '<')) => self.string(place, word, depth)?,
            ("", Some('[')) => self.container(place, Major::Array, ']', depth)?,
            ("", Some('{')) => self.container(place, Major::Map, '}', depth)?,
            ("", Some('(')) => self.chunks(place, depth)?,
            ("", _) => return Err(self.source.expected("an item")),
            (_, Some('(')) => self.tag_or_simple(place, &word, depth)?,
            _ => self.out.extend(literal::word(&word).map_err(wrong)?),
        }
        self.check_size(place, 0)
    }

    fn check_size(&self, place: Place, more: usize) -> Result<(), Error> {
        if self.out.len() + more > MAX_SIZE {
            Err(Error::new(ErrorKind::TooLarge, place, TOO_LARGE))
        } else {
            Ok(())
        }
    }

    /// Takes the character that opens a level.
    fn descend(&mut self, place: Place, depth: usize) -> Result<usize, Error> {
        self.source.take()?;
        if depth < MAX_DEPTH {
            Ok(depth + 1)
        } else {
            Err(Error::new(ErrorKind::TooLarge, place, too_deep()))
        }
    }

    /// The letters, digits and signs that come next, which may be none.
    fn word(&mut self) -> Result<(Place, String), Error> {
        if let Some(word) = self.next_word.take() {
            return Ok(word);
        }
        self.source.skip_space(false)?;
        Ok((self.source.place(), self.run(|next| next.is_ascii_alphanumeric() || "+-._".contains(next))?))
    }

    fn run(&mut self, belongs: impl Fn(char) -> bool + Copy) -> Result<String, Error> {
        let (place, mut run) = (self.source.place(), String::new());
        while let Some(next) = self.source.take_if(belongs)? {
            run.push(next);
            if run.len() > literal::LONGEST_WORD {
                return Err(Error::new(ErrorKind::TooLarge, place, "a number has 4096 characters at most"));
            }
        }
        Ok(run)
    }

    /// An encoding indicator, or nothing.
    fn indicator(&mut self) -> Result<String, Error> {
        if self.source.peek()? == Some('_') {
            self.run(|next| next.is_ascii_alphanumeric() || next == '_')
        } else {
            Ok(String::new())
        }
    }

    /// Puts a head before what was written from `start` on.
    fn prefix(
        &mut self,
        place: Place,
        start: usize,
        (major, argument): (Major, usize),
        indicator: &str,
    ) -> Result<(), Error> {
        let head = match indicator {
            "_" => {
                self.out.push(0xff);
                vec![major as u8 | 31]
            }
            _ => literal::head(major, argument as u64, indicator)
                .map_err(|why| Error::new(ErrorKind::Malformed, place, why))?,
        };
        self.out.splice(start..start, head);
        Ok(())
    }

    /// Elements up to `close`, and how many there were. A comma may follow the last.
    fn elements(
        &mut self,
        close: char,
        mut element: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<usize, Error> {
        let mut count = 0;
        loop {
            self.source.skip_space(false)?;
            if self.source.eat(close)? {
                return Ok(count);
            }
            element(self)?;
            count += 1;
            if !self.punctuation(',')? {
                return self.close(close, &format!("a comma or {close}")).map(|()| count);
            }
        }
    }

    fn punctuation(&mut self, wanted: char) -> Result<bool, Error> {
        self.source.skip_space(false)?;
        Ok(self.next_word.is_none() && self.source.eat(wanted)?)
    }

    fn close(&mut self, wanted: char, what: &str) -> Result<(), Error> {
        match (self.punctuation(wanted)?, self.next_word.take()) {
            (true, _) => Ok(()),
            (_, Some((place, word))) => Err(Error::new(
                ErrorKind::Malformed,
                place,
                format_args!("expected {what}, and found {word}"),
            )),
            _ => Err(self.source.expected(what)),
        }
    }

    fn container(&mut self, place: Place, major: Major, close: char, depth: usize) -> Result<(), Error> {
        let (start, depth, indicator) = (self.out.len(), self.descend(place, depth)?, self.indicator()?);
        let count = self.elements(close, |this| {
            this.item(depth)?;
            if major == Major::Map {
                this.close(':', "a colon").and_then(|()| this.item(depth))
            } else {
                Ok(())
            }
        })?;
        self.prefix(place, start, (major, count), &indicator)
    }

    /// `(_ "a", "b")`. The scanner does not count this as a level, and nor can it hold another.
    fn chunks(&mut self, place: Place, depth: usize) -> Result<(), Error> {
        let (start, mut kind) = (self.out.len(), None);
        self.source.take()?;
        self.source.expect('_', "_ for a string in chunks")?;
        self.elements(')', |this| {
            let ((place, word), chunk) = (this.word()?, this.out.len());
            this.string(place, word, depth.max(1))?;
            this.check_size(place, 0)?;
            let major = if this.out[chunk] & 0xe0 == Major::Text as u8 { Major::Text } else { Major::Bytes };
            let fits = *kind.get_or_insert(major) == major && this.out[chunk] & 31 != 31;
            fits.then_some(()).ok_or_else(|| {
                Error::new(ErrorKind::Malformed, place, "chunks are definite strings of one type")
            })
        })?;
        let major =
            kind.ok_or_else(|| Error::new(ErrorKind::Malformed, place, "with no chunk, write ''_ or \"\"_"))?;
        self.prefix(place, start, (major, 0), "_")
    }

    fn tag_or_simple(&mut self, place: Place, word: &str, depth: usize) -> Result<(), Error> {
        let wrong = |why: &str| Error::new(ErrorKind::Malformed, place, why);
        if word == "simple" {
            self.source.take()?;
            let value = literal::word(&self.word()?.1).ok().and_then(|encoded| literal::unsigned(&encoded));
            let value = value
                .filter(|value| matches!(value, ..24 | 32..256))
                .ok_or_else(|| wrong("a simple value is 0 to 23, or 32 to 255"))?;
            Major::Simple.write(value, &mut self.out);
        } else {
            let head = literal::word(word).ok().filter(|head| literal::unsigned(head).is_some());
            let mut head = head.ok_or_else(|| wrong("a tag is a whole number below 2^64"))?;
            head[0] |= Major::Tag as u8;
            self.out.extend(head);
            let depth = self.descend(place, depth)?;
            self.item(depth)?;
        }
        self.close(')', ")")
    }

    /// One string, or several joined. The first gives the type, and an indicator ends them.
    fn string(&mut self, place: Place, mut prefix: String, depth: usize) -> Result<(), Error> {
        let (start, mut piece) = (self.out.len(), place);
        let major = if self.source.peek()? == Some('"') { Major::Text } else { Major::Bytes };
        let indicator = loop {
            match (prefix.as_str(), self.source.peek()?) {
                ("", Some('<')) => {
                    let depth = self.descend(piece, depth)?;
                    self.source.expect('<', "a second <")?;
                    self.elements('>', |this| this.item(depth))?;
                    self.source.expect('>', "a second >")?;
                }
                (_, Some('\'')) | ("", Some('"')) => {
                    let content = self.quoted(piece, &prefix)?;
                    self.out.extend(content);
                }
                _ => return Err(self.source.expected("a string")),
            }
            let indicator = self.indicator()?;
            // Outside any bracket a new line starts a new item, as it does in JSON Lines.
            self.source.skip_space(depth == 0)?;
            if !indicator.is_empty() || !self.source.peek()?.is_some_and(|next| "\"'<+hb".contains(next)) {
                break indicator;
            }
            let joined = self.source.eat('+')?;
            (piece, prefix) = self.word()?;
            if !joined && !prefix.is_empty() && self.source.peek()? != Some('\'') {
                self.next_word = Some((piece, prefix));
                break indicator;
            }
        };
        let len = self.out.len() - start;
        if indicator == "_" && len > 0 {
            return Err(Error::new(
                ErrorKind::Malformed,
                place,
                "write a string in chunks as (_ \"a\", \"b\")",
            ));
        }
        self.prefix(place, start, (major, len), &indicator)
    }

    /// The content of the quoted string that comes next.
    fn quoted(&mut self, place: Place, prefix: &str) -> Result<Vec<u8>, Error> {
        let (quote, mut body, mut escaped) = (self.source.take()?.unwrap_or('"'), String::new(), false);
        while let Some(next) = self.source.take_if(|next| next != quote || escaped)? {
            escaped = next == '\\' && !escaped;
            body.push(next);
            // An escape takes up to six characters for a byte.
            self.check_size(place, body.len() / 6)?;
        }
        self.source.expect(quote, &format!("the {quote} that ends the string"))?;
        literal::string(prefix, quote, body).map_err(|why| Error::new(ErrorKind::Malformed, place, why))
    }
}

impl<R: Read> Iterator for Notation<R> {
    type Item = Result<Item, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = if self.failed { None } else { self.top_item().transpose() };
        self.failed = !matches!(next, Some(Ok(_)));
        next
    }
}

impl FromStr for Item {
    type Err = Error;

    /// Reads exactly one item in diagnostic notation or JSON.
    fn from_str(text: &str) -> Result<Self, Error> {
        let mut notation = Notation::new(text.as_bytes());
        notation.item(0)?;
        match notation.word()? {
            (_, word) if word.is_empty() && notation.source.peek()?.is_none() => Ok(Self(notation.out)),
            (place, _) => Err(Error::new(ErrorKind::Malformed, place, "more follows the one item")),
        }
    }
}

//! What can be typed at the console.

use crate::ClientId;
use crate::protocol::AddressError;

pub(super) const HELP: &str = "\
getid                 show your own id
list                  show the ids of all other clients
relay ID... :TEXT     send everything after the first colon, as in: relay 2 3 :Hello
help                  show this
quit                  leave, as Ctrl-D does";

#[derive(Debug, PartialEq)]
pub(super) enum Command {
    GetId,
    List,
    Relay { to: Vec<ClientId>, payload: Vec<u8> },
    Help,
    Quit,
}

impl Command {
    /// `None` for a blank line.
    pub(super) fn parse(line: &[u8]) -> Result<Option<Self>, String> {
        let mut halves = line.splitn(2, |&byte| byte == b':');
        let (words, text) = (String::from_utf8_lossy(halves.next().unwrap_or_default()), halves.next());
        let words: Vec<&str> =
            words.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty()).collect();
        let name = words.first().unwrap_or(&"").to_ascii_lowercase();
        Ok(Some(match (name.as_str(), words.get(1..).unwrap_or_default(), text) {
            ("", _, None) => return Ok(None),
            ("getid" | "id", [], None) => Self::GetId,
            ("list", [], None) => Self::List,
            ("help" | "?", ..) => Self::Help,
            ("quit" | "exit", [], None) => Self::Quit,
            ("relay", to @ [_, ..], Some(text)) => {
                let to: Result<_, AddressError> = to.iter().map(|id| id.parse()).collect();
                Self::Relay { to: to.map_err(|error| error.to_string())?, payload: text.to_vec() }
            }
            ("relay", ..) => {
                return Err("relay takes ids, a colon and the text, as in: relay 2 3 :Hello".to_owned());
            }
            ("getid" | "id" | "list" | "quit" | "exit", ..) => {
                return Err(format!("{name} takes nothing after it"));
            }
            _ => return Err(format!("unknown command \"{name}\"; type help for the commands")),
        }))
    }
}

//! Lines from a terminal, with editing and history, or from a pipe.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc;

use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor, ExternalPrinter};
use tokio::sync::oneshot;

use crate::cli::lines::Lines;
use crate::cli::output::print_lines;

const LONGEST_LINE: usize = 4 << 20;

/// `None` at the end of the input.
type Line = io::Result<Option<Vec<u8>>>;

/// A thread reads each line when asked, so that the prompt comes after the last command's output.
pub(super) struct Input {
    requests: mpsc::Sender<oneshot::Sender<Line>>,
    terminal: Option<Terminal>,
}

/// Prints a line above the prompt, if there is one.
pub(super) struct Printer(Option<Box<dyn ExternalPrinter + Send>>);

impl Input {
    pub(super) fn open() -> (Self, Printer) {
        let (requests, asked) = mpsc::channel::<oneshot::Sender<Line>>();
        let terminal = (io::stdin().is_terminal() && io::stdout().is_terminal()).then(Terminal::save);
        // History stays in memory, since it holds payloads.
        let editor = || DefaultEditor::with_config(Config::builder().auto_add_history(true).build()).ok();
        let mut editor = terminal.as_ref().and_then(|_| editor());
        let printer = editor.as_mut().and_then(|editor| editor.create_external_printer().ok());

        std::thread::spawn(move || {
            let mut piped = None;
            for answer in asked {
                let line = match &mut editor {
                    Some(editor) => typed_line(editor),
                    None => {
                        let mut line = Vec::new();
                        let lines = piped.get_or_insert_with(|| Lines::new(io::stdin().lock(), LONGEST_LINE));
                        lines.read(&mut line).map(|more| more.then_some(line))
                    }
                };
                let _the_console_may_be_over = answer.send(line);
            }
        });
        (Self { requests, terminal }, Printer(printer.map(|printer| Box::new(printer) as _)))
    }

    pub(super) fn is_typed(&self) -> bool {
        self.terminal.is_some()
    }

    pub(super) async fn next(&mut self) -> Line {
        let (answer, line) = oneshot::channel();
        self.requests.send(answer).map_err(|_| io::Error::other("its reader has stopped"))?;
        self.terminal.iter_mut().for_each(|terminal| terminal.prompting = true);
        let line = line.await.map_err(io::Error::other)?;
        self.terminal.iter_mut().for_each(|terminal| terminal.prompting = false);
        line
    }
}

fn typed_line(editor: &mut DefaultEditor) -> Line {
    match editor.readline("> ") {
        Ok(line) => Ok(Some(line.into_bytes())),
        Err(ReadlineError::Eof | ReadlineError::Interrupted) => Ok(None),
        Err(error) => Err(io::Error::other(error)),
    }
}

impl Printer {
    pub(super) fn print(&mut self, line: String) -> io::Result<()> {
        match &mut self.0 {
            Some(printer) => printer.print(line + "\n").map_err(io::Error::other),
            None => print_lines([line]),
        }
    }
}

/// Puts the terminal back as it was, for when the console ends in the middle of a prompt.
struct Terminal {
    #[cfg(unix)]
    modes: Option<rustix::termios::Termios>,
    prompting: bool,
}

impl Terminal {
    fn save() -> Self {
        Self {
            #[cfg(unix)]
            modes: rustix::termios::tcgetattr(io::stdin()).ok(),
            prompting: false,
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if !self.prompting {
            return;
        }
        #[cfg(unix)]
        if let Some(modes) = &self.modes {
            let _it_may_be_gone =
                rustix::termios::tcsetattr(io::stdin(), rustix::termios::OptionalActions::Now, modes);
        }
        // Ends bracketed paste, and the prompt's line.
        let _it_may_be_gone = io::stdout().write_all(b"\x1b[?2004l\n");
    }
}

//! Writes the man pages and shell completions into a folder laid out like `/usr/share`.
//!
//! `cargo run --example manuals -- FOLDER`

use std::path::PathBuf;
use std::{env, fs, io};

use clap_complete::Shell;

fn main() -> io::Result<()> {
    let share =
        PathBuf::from(env::args_os().nth(1).ok_or_else(|| io::Error::other("name the folder to write in"))?);
    let write = |path: String, contents: Vec<u8>| {
        let path = share.join(path);
        fs::create_dir_all(path.with_file_name(""))?;
        fs::write(path, contents)
    };

    for (mut program, section) in [(bhub::daemon::command(), "8"), (bhub::cli::command(), "1")] {
        let name = program.get_name().to_owned();
        for (shell, path) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program.clone(), &name, &mut script);
            write(path, script)?;
        }

        program = program.disable_help_subcommand(true);
        program.build();
        let mut commands = vec![program];
        while let Some(command) = commands.pop() {
            commands.extend(command.get_subcommands().cloned());
            let (page, mut roff) =
                (clap_mangen::Man::new(command).section(section).source("bhub"), Vec::new());
            page.render(&mut roff)?;
            write(format!("man/man{section}/{}", page.get_filename()), roff)?;
        }
    }
    write("man/man5/bhub.toml.5".to_owned(), config_page(include_str!("../docs/configuration.md")).into())
}

/// The config reference as roff. It knows the Markdown that this one page uses.
fn config_page(markdown: &str) -> String {
    let mut page =
        ".TH BHUB.TOML 5 \"\" bhub\n.SH NAME\nbhub.toml \\- the config of bhd\n.SH DESCRIPTION\n".to_owned();
    let mut in_code = false;
    for line in markdown.lines().skip(1) {
        let cells: Vec<&str> = line.split('|').map(str::trim).collect();
        page += &match (line.strip_prefix("## "), &cells[..]) {
            _ if line.starts_with("```") => {
                in_code = !in_code;
                if in_code { ".EX" } else { ".EE" }.to_owned()
            }
            _ if in_code => inline(line),
            (Some(heading), _) => format!(".SH {}", inline(&heading.replace('`', ""))),
            (_, ["", key, default, meaning, ""]) if key.starts_with('`') => {
                format!(".TP\n{} (default: {})\n{}", inline(key), inline(default), inline(meaning))
            }
            (_, ["", _, ..]) => continue,
            (_, [""]) => ".PP".to_owned(),
            _ => inline(line),
        };
        page.push('\n');
    }
    page + ".SH SEE ALSO\n\\fBbhd\\fR(8), \\fBbhclient\\fR(1), /usr/share/doc/bhub/docs\n"
}

/// Escapes a line, and sets its code spans in bold.
fn inline(text: &str) -> String {
    let escaped = text.replace('\\', "\\e").replace('-', "\\-").replace('…', "...");
    let spans = escaped.split('`').zip(["\\fR", "\\fB"].into_iter().cycle());
    spans.fold("\\&".to_owned(), |line, (span, font)| line + font + span)
}

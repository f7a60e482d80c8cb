//! The command-line client.

fn main() -> std::process::ExitCode {
    bhub::cli::main()
}

//! The hub daemon.

fn main() -> std::process::ExitCode {
    bhub::daemon::main()
}

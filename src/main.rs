//! The `cuepoint` command.

fn main() -> std::process::ExitCode {
    cuepoint::cli::main()
}

//! The `cuepoint` command.

/// Every request is decoded into small strings, which the system's allocator is slow to reuse.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cuepoint::cli::main()
}

//! The `cuepoint` command: arguments, tables and progress. Not part of the library's API.

mod backup;
mod bench;
mod completions;
mod connect;
mod demo;
mod edge;
mod generate;
mod import;
mod inspect;
mod list;
mod output;
mod pin;
mod purge;
mod replay;
mod reproduce;
mod serve;
mod set;
mod size;
mod source;
mod status;
mod warm;
mod workload;

use std::{io, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::{Builder, Runtime};

use self::connect::{CacheArg, ServerArgs};
use crate::text::printable;

/// Caching decisions for video CDN edges
#[derive(Parser)]
#[command(name = "cuepoint", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the decision service
    Serve(serve::Serve),
    /// Watch a server fill its cache for generated viewers
    Demo(demo::Demo),
    /// Run the sidecar for a stock nginx or Varnish
    Edge(Box<edge::Edge>),
    /// Add HLS and DASH videos to the catalogue
    Import(import::Import),
    /// Show a cache at a glance
    Status(status::Status),
    /// Show a video's popularity along its timeline, and what is held of it
    Inspect(inspect::Inspect),
    /// List the caches, or the videos that a cache holds
    List(list::List),
    /// Change some settings of a running cache, and leave the rest
    Set(set::Set),
    /// Evict a video, a URL or a prefix, and wait until the edges have done it
    Purge(purge::Purge),
    /// Fetch a video before its viewers come
    Warm(warm::Warm),
    /// Hold a video whatever the policy says
    Pin(pin::Pin),
    /// End a video's pin or its warming
    Unpin(pin::Unpin),
    /// Score policies on a viewing log
    Replay(Box<replay::Replay>),
    /// Forecast blocking and revenue for a cache's size and its origin link
    Size(size::Size),
    /// Rerun the headline experiments of the papers that the policies come from
    Reproduce(reproduce::Reproduce),
    /// Write a made-up workload for replay
    Generate(generate::Generate),
    /// Load a running server, and check and time its answers
    Bench(bench::Bench),
    /// Save all that a running server knows to a file
    Backup(backup::Backup),
    /// Make a data folder from a backup
    Restore(backup::Restore),
    /// Print a script that makes a shell complete this command
    Completions(completions::Completions),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    // It fails only if a provider is installed already.
    _ = crate::crypto::provider().install_default();
    let result = match Cli::parse().command {
        Command::Serve(serve) => serve.run(),
        Command::Demo(demo) => demo.run(),
        Command::Edge(edge) => edge.run(),
        Command::Import(import) => import.run(),
        Command::Status(status) => block_on(status.run()),
        Command::Inspect(inspect) => block_on(inspect.run()),
        Command::List(list) => block_on(list.run()),
        Command::Set(set) => block_on(set.run()),
        Command::Purge(purge) => block_on(purge.run()),
        Command::Warm(warm) => block_on(warm.run()),
        Command::Pin(pin) => block_on(pin.run()),
        Command::Unpin(unpin) => block_on(unpin.run()),
        Command::Replay(replay) => replay.run(),
        Command::Size(size) => size.run(),
        Command::Reproduce(reproduce) => reproduce.run(),
        Command::Generate(generate) => generate.run(),
        Command::Bench(bench) => block_on(bench.run()),
        Command::Backup(backup) => block_on(backup.run()),
        Command::Completions(completions) => completions.run(Cli::command()),
        Command::Restore(restore) => restore.run(),
    };
    match result {
        Err(error) if !is_closed_pipe(&error) => {
            print_error(&error);
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn print_error(error: &anyhow::Error) {
    eprintln!("error: {}", printable(&format!("{error:#}")));
}

/// Whether a reader of the output, such as `head`, has closed it.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<output::Closed>().is_some()
}

fn client_runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    client_runtime()?.block_on(command)
}

//! What the benchmarks share: the crate's internals, the tests' servers, and measures of CPU and memory.

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part")]

#[path = "../../tests/service/support/mod.rs"]
pub mod support;
pub mod usage;

pub use cuepoint::internals::*;

/// The same allocator as the binary's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub fn connect(server: &support::Server) -> client::Connection {
    client::Connection::new(&server.url(), &Default::default()).unwrap()
}

pub struct Redis {
    pub process: support::Daemon,
    pub address: String,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let (folder, [address]) = (tempfile::tempdir().unwrap(), support::free_addresses());
        let port = address.rsplit_once(':').unwrap().1;
        let mut command = support::tool("redis-server", ["--bind", "127.0.0.1", "--port", port]);
        command.args(["--save", ""]).current_dir(folder.path());
        let mut process = support::Daemon::spawn(&mut command, "KILL");
        process.until(|_| std::net::TcpStream::connect(&address).ok());
        Self {
            process,
            address,
            _folder: folder,
        }
    }
}

/// The least, the median and the greatest.
pub fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}

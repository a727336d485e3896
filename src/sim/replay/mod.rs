//! Plays a viewing log through a cache, in this process or over gRPC, and scores what viewers got.

mod agenda;
mod audience;
mod belady;
mod edges;
mod figures;
mod instant;
mod local;
mod plain;
mod remote;
mod site;
#[cfg(test)]
mod tests;
mod timed;
mod traffic;

pub use audience::{Origin, replay_audience};
pub use belady::Belady;
pub use edges::replay_edges;
pub use figures::Figures;
pub use instant::replay;
pub use local::Local;
pub use plain::{Cost, PlainCaches};
pub use remote::Remote;
pub use timed::replay_timed;
pub use traffic::Traffic;

use crate::{
    engine::{Access, Cache, Command, Event, Seek, Session, Stream},
    model::{Part, Time},
};

pub enum Answer {
    /// Begin with this GOP, of the lower stream if there is one.
    Play {
        lower: Option<Stream>,
        gop: u32,
    },
    Queued,
    Refused,
}

#[derive(Default)]
pub struct Admitted {
    /// `None` to pass it.
    pub generation: Option<u64>,
    pub names_a_peer: bool,
}

/// One cache, as its edge sees it. Every call appends the commands that it caused to `commands`.
pub trait Service {
    fn serve(
        &mut self,
        now: Time,
        seek: &Seek,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Answer>;

    fn admit(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Admitted>;

    /// Takes all of `events`. With none, it lets the time pass.
    fn report(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()>;

    fn all(services: &mut [Self]) -> Vec<&mut dyn Service>
    where
        Self: Sized,
    {
        services.iter_mut().map(|service| service as _).collect()
    }

    /// The cache, if it is in this process.
    fn local_cache(&mut self) -> Option<&mut Cache> {
        None
    }

    /// These requests come next, and about `misses` of them will miss. It may only warm memory.
    fn preload(&self, _accesses: &[Access], _misses: usize) {}

    /// One of the workload's own requests is done. The extras of early starts are not among them.
    fn request_done(&mut self, _gop: &Part) {}
}

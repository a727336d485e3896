//! Plays a viewing log through a cache, in this process or over gRPC, and scores what viewers got.

mod access_log;
mod belady;
mod disk;
mod edge;
mod figures;
mod generate;
mod local;
mod papers;
mod remote;
mod report;
mod requests;
mod sizing;
mod table;
#[cfg(test)]
mod tests;
mod timed;
mod workload;

pub use belady::Belady;
pub use edge::replay;
pub use figures::Figures;
pub use generate::{Recipe, generate, skewed};
pub use local::Local;
pub use papers::{EXPERIMENTS, Finding};
pub use remote::Remote;
pub use report::{Outcome, Portrait, Report};
pub use sizing::{Forecast, LINK_UNITS, Offered};
pub use timed::replay_timed;
pub use workload::Workload;

use crate::{
    engine::{Access, Command, Event, Seek, Session, Stream},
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

    /// These requests come next, and about `misses` of them will miss. It may only warm memory.
    fn preload(&self, _accesses: &[Access], _misses: usize) {}

    /// One of the workload's own requests is done. The extras of early starts are not among them.
    fn request_done(&mut self, _gop: &Part) {}
}

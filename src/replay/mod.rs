//! Plays a viewing log through a cache, in this process or over gRPC, and scores what viewers got.

mod access_log;
mod belady;
mod edge;
mod generate;
mod local;
mod remote;
mod report;
mod requests;
mod table;
#[cfg(test)]
mod tests;
mod workload;

pub use belady::Belady;
pub use edge::{Figures, replay};
pub use generate::{Recipe, generate, skewed};
pub use local::Local;
pub use remote::Remote;
pub use report::{Outcome, Portrait, Report};
pub use workload::Workload;

use crate::{
    engine::{Command, Event, Session, Visit},
    model::{Part, Time},
};

/// One cache, as its edge sees it. Every call appends the commands that it caused to `commands`.
pub trait Service {
    /// Returns the GOP to begin with.
    fn serve(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<u32>;

    /// Returns the generation to store the GOP with, or `None` to pass it.
    fn admit(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Option<u64>>;

    /// Takes all of `events`.
    fn report(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()>;

    /// These requests come next, and about `misses` of them will miss. It may only warm memory.
    fn warm(&self, _visits: &[Visit], _misses: usize) {}

    /// One of the workload's own requests is done. The extras of early starts are not among them.
    fn request_done(&mut self, _gop: &Part) {}
}

//! Runs replays, several at a time.

use std::{
    num::NonZero,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use indicatif::ProgressBar;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::settings::SettingsArgs;
use crate::{
    client::Connection,
    engine::{Overrides, Settings},
    model::{Bytes, Speculation},
    policy::Policy,
    sim::{
        logs::Workload,
        replay::{
            Belady, Figures, Local, Origin, Remote, Service, replay, replay_audience, replay_edges,
            replay_timed,
        },
        report::{Outcome, Portrait, Sample},
    },
};

/// Each replay holds a cache in memory.
const MOST_AT_ONCE: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Live(Policy),
    Belady,
}

impl Contender {
    pub fn parse(name: &str) -> Result<Self, String> {
        match name.trim() {
            "belady" => Ok(Self::Belady),
            _ => name
                .parse()
                .map(Self::Live)
                .map_err(|problem| problem + ", belady"),
        }
    }

    pub fn live(self) -> Option<Policy> {
        match self {
            Self::Live(policy) => Some(policy),
            Self::Belady => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Live(policy) => policy.name(),
            Self::Belady => "belady",
        }
    }
}

/// One replay.
#[derive(Clone, Copy, PartialEq)]
pub struct Trial {
    pub contender: Contender,
    pub capacity: Bytes,
    pub prefetch_ahead: Duration,
    pub early_start: bool,
}

pub struct Runner<'a> {
    pub settings: &'a SettingsArgs,
    pub whole: &'a Workload,
    /// Played in place of the whole.
    pub sample: Option<&'a Sample>,
    pub server: Option<&'a (Runtime, Connection)>,
    pub bar: ProgressBar,
    pub done: Mutex<Vec<(Trial, Outcome)>>,
}

impl Runner<'_> {
    pub fn workload(&self) -> &Workload {
        self.sample.map_or(self.whole, |sample| &sample.workload)
    }

    /// Runs those that have not run yet, and returns the outcome of each.
    pub fn run_all(&self, trials: &[Trial]) -> anyhow::Result<Vec<Outcome>> {
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some(&trial) = trials.get(next.fetch_add(1, Relaxed)) {
                if self.outcome(trial).is_none() {
                    let outcome = self
                        .run(trial)
                        .inspect_err(|_| next.store(trials.len(), Relaxed))?;
                    self.done.lock().push((trial, outcome));
                }
            }
            anyhow::Ok(())
        };
        // The caches of a server share its clock.
        let threads = match self.server {
            Some(_) => 1,
            None => thread::available_parallelism()
                .map_or(1, NonZero::get)
                .min(MOST_AT_ONCE),
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            (workers.into_iter()).try_for_each(|it| {
                it.join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        Ok(trials
            .iter()
            .filter_map(|&trial| self.outcome(trial))
            .collect())
    }

    fn outcome(&self, trial: Trial) -> Option<Outcome> {
        self.done
            .lock()
            .iter()
            .find(|(done, _)| *done == trial)
            .map(|(_, outcome)| outcome.clone())
    }

    fn run(&self, trial: Trial) -> anyhow::Result<Outcome> {
        let live = trial.contender.live().unwrap_or(Policy::Lru);
        let capacity = self
            .sample
            .map_or(trial.capacity, |sample| sample.shrink(trial.capacity));
        let caches = (self.settings.with_early_start(trial.early_start)).caches(
            live,
            capacity,
            trial.prefetch_ahead,
        );
        let (settings, workload) = (caches[0].1.resolve()?, self.workload());
        let mut most_started = None;
        let figures = match (trial.contender, self.server) {
            (Contender::Belady, _) => self.play(
                &settings,
                vec![&mut Belady::new(workload, settings.rules, capacity)?],
            ),
            (_, Some((runtime, connection))) => {
                let remote = |(name, settings): &(String, Overrides)| {
                    Remote::new(runtime, connection, workload, name.clone(), settings)
                };
                let mut remotes = caches.iter().map(remote).collect::<Result<Vec<_>, _>>()?;
                self.play(&settings, Service::all(&mut remotes))
            }
            (_, None) => {
                let mut locals = Local::group(&caches)?;
                if self.settings.unchanged_players && !self.settings.no_speculation {
                    locals[0].set_speculation(Speculation::On);
                }
                self.play(&settings, Service::all(&mut locals))
                    .inspect(|_| most_started = locals[0].most_started())
            }
        }?;
        let (policy, capacity_bytes) = (trial.contender.name(), trial.capacity);
        let portrait = |(video, gops): (String, _)| Portrait {
            video: self.whole.title(&video).into(),
            policy,
            capacity_bytes,
            gops,
        };
        Ok(Outcome {
            policy,
            capacity_bytes,
            prefetch_ahead: trial.prefetch_ahead,
            figures,
            portrait: most_started.map(portrait),
        })
    }

    fn play(
        &self,
        settings: &Settings,
        mut services: Vec<&mut dyn Service>,
    ) -> anyhow::Result<Figures> {
        let (flags, workload, mut shown) = (self.settings, self.workload(), 0);
        let progress = &mut |done: u64| {
            self.bar
                .inc(done.saturating_sub(std::mem::replace(&mut shown, done)))
        };
        if flags.unchanged_players {
            let origin = Origin {
                shared_bps: flags.shared_link,
                sends_hints: flags.hints,
            };
            replay_audience(workload, settings, origin, services.remove(0), progress)
        } else if flags.need_timing() || workload.has_layers() {
            replay_timed(
                workload,
                settings,
                flags.allow_lower_quality,
                services,
                progress,
            )
        } else if flags.edges.is_some() {
            replay_edges(workload, settings.rules, services, progress)
        } else {
            replay(workload, settings.rules, services.remove(0), progress)
        }
    }
}

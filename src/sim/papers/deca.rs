//! The static comparison of DECA's paper (its Figure 15), with a prefix of 10.

use super::*;
use crate::{
    model::{Bytes, Link, Satisfaction, StartRules},
    policy::{Demand, Planner, Stretch},
    sim::logs::workload::video_spec,
};

const PREFIX_GOPS: u32 = 10;
const FRAMES_PER_GOP: u64 = 16;
const PERCENTS: [u64; 7] = [0, 5, 10, 20, 30, 50, 70];
/// The paper takes, at each capacity, the best of several.
const PAPA_SEGMENT_GOPS: [u32; 9] = [10, 15, 20, 30, 40, 50, 70, 100, 200];

/// The four videos of Table II by their bit rates, each on a link as fast as itself.
struct Library {
    demands: Vec<Demand>,
    rules: Vec<StartRules>,
}

pub fn run() -> anyhow::Result<Vec<Finding>> {
    let library = Library::new()?;
    let row = |name, reported, score: &dyn Fn(Bytes) -> f64| {
        let measure = format!("satisfaction at 0, 5, 10, 20, 30, 50, 70%: {name}");
        finding(
            measure,
            reported,
            PERCENTS.map(|percent| score(library.bytes() * percent / 100)),
        )
    };
    let best_papa =
        |score: &dyn Fn(u32) -> f64| PAPA_SEGMENT_GOPS.into_iter().map(score).fold(0.0, f64::max);
    Ok(vec![
        row("deca", "the best at all", &|budget| library.deca(budget)),
        row("papa", "above wgop at middle to high", &|budget| {
            best_papa(&|segment_gops| library.papa(segment_gops, budget))
        }),
        row("papa, served as deca", "", &|budget| {
            best_papa(&|segment_gops| library.served_best(Planner::Papa { segment_gops }, budget))
        }),
        row("wgop", "above papa at low", &|budget| library.wgop(budget)),
        row("wgop, served as deca", "", &|budget| {
            library.served_best(Planner::Wgop, budget)
        }),
        row("egop", "the worst", &|budget| library.egop(budget)),
    ])
}

impl Library {
    fn new() -> anyhow::Result<Self> {
        let titles = [(30, 144_000), (30, 156_000), (30, 439_000), (74, 306_000)];
        let video = |(rank, (minutes, rate_bps)): (usize, (u64, u64))| {
            let gops = steady(
                minutes * 60 * 30 / FRAMES_PER_GOP,
                FRAMES_PER_GOP as f64 / 30.0,
                rate_bps,
            );
            video_spec(rank.to_string(), [(String::new(), vec![gops])])
        };
        let (_, renditions) = catalog(titles.into_iter().enumerate().map(video))?;
        let zipf = Zipf::new(titles.len(), 0.8);
        let demand = |(rank, rendition): (usize, Arc<Rendition>)| {
            // The K-transformed Zipf, with rank 1 in the middle.
            let middle = rendition.gop_count() / 2;
            let weight = |gop: u32| {
                ((2 * gop.abs_diff(middle) + u32::from(gop >= middle) + 9) as f32 / 10.0).powf(-0.8)
            };
            let weights: Vec<f32> = rendition.gops().map(weight).collect();
            let total: f64 = weights.iter().copied().map(f64::from).sum();
            Demand::new(rendition, &weights, zipf.chance(rank) / total)
        };
        let rules = |(_, rate_bps)| StartRules {
            prefix_gops: PREFIX_GOPS,
            link: Link {
                rate_bps,
                latency: Duration::ZERO,
            },
            max_shift: Duration::from_mins(1),
            satisfaction: Satisfaction::PAPER,
        };
        Ok(Self {
            demands: renditions.into_iter().enumerate().map(demand).collect(),
            rules: titles.map(rules).into(),
        })
    }

    fn bytes(&self) -> Bytes {
        self.demands
            .iter()
            .map(|demand| demand.rendition.bytes(demand.rendition.gops()))
            .sum()
    }

    /// Equation 13. `score` is given a video's number and a GOP.
    fn satisfaction(&self, score: impl Fn(usize, u32) -> f64) -> f64 {
        let starts = self.demands.iter().enumerate().flat_map(|(video, demand)| {
            demand
                .starts
                .iter()
                .map(move |&(gop, count)| (video, gop, f64::from(count) * demand.worth))
        });
        starts
            .map(|(video, gop, share)| share * score(video, gop))
            .sum()
    }

    /// `score` is given a video's rules, the video, which of its GOPs are held, and the wanted one.
    fn planned(
        &self,
        planner: Planner,
        budget: Bytes,
        score: impl Fn(&StartRules, &Rendition, &dyn Fn(u32) -> bool, u32) -> f64,
    ) -> f64 {
        let mut held: Vec<Vec<bool>> = self
            .demands
            .iter()
            .map(|demand| vec![false; demand.starts.len()])
            .collect();
        for Stretch { demand, gops } in
            planner.plan(&self.demands, &|video| &self.rules[video], budget)
        {
            gops.for_each(|gop| held[demand][gop as usize] = true);
        }
        self.satisfaction(|video, gop| {
            score(
                &self.rules[video],
                &self.demands[video].rendition,
                &|gop| held[video][gop as usize],
                gop,
            )
        })
    }

    /// By equation 5, as a live cache serves any plan.
    fn served_best(&self, planner: Planner, budget: Bytes) -> f64 {
        self.planned(planner, budget, |rules, video, held, gop| {
            rules.choose(video, gop, held).score
        })
    }

    fn deca(&self, budget: Bytes) -> f64 {
        self.served_best(Planner::Deca, budget)
    }

    /// It always waits.
    fn wgop(&self, budget: Bytes) -> f64 {
        self.planned(Planner::Wgop, budget, |rules, video, held, gop| {
            rules.exact(gop, rules.missing(video, gop, held)).score
        })
    }

    /// It begins at the nearest cue point of the segment, or else waits for the segment's prefix.
    fn papa(&self, segment_gops: u32, budget: Bytes) -> f64 {
        self.planned(
            Planner::Papa { segment_gops },
            budget,
            |rules, video, held, gop| {
                let first = gop / segment_gops * segment_gops;
                let cue = (first..=gop)
                    .rfind(|&cue| video.window(cue, PREFIX_GOPS).all(held))
                    .unwrap_or(first);
                let wait_s = rules.exact(cue, rules.missing(video, cue, held)).wait_s;
                rules
                    .satisfaction
                    .of_both(wait_s, video.seconds_between(cue, gop))
            },
        )
    }

    /// Every GOP loses its last frame, the least started first, before any loses a second. Frames
    /// are taken to be of one size. It always waits.
    fn egop(&self, budget: Bytes) -> f64 {
        let frame = |video: usize| {
            self.demands[video].rendition.size(0).bytes() as f64 / FRAMES_PER_GOP as f64
        };
        let frames = budget as f64 / self.bytes() as f64 * FRAMES_PER_GOP as f64;
        // The GOPs that keep one frame more are those that WGOP would keep, were they that small.
        let mut kept: Vec<Vec<f64>> = self
            .demands
            .iter()
            .map(|demand| vec![frames.floor(); demand.starts.len()])
            .collect();
        for stretch in Planner::Wgop.plan(
            &self.demands,
            &|video| &self.rules[video],
            (frames.fract() * self.bytes() as f64) as Bytes,
        ) {
            kept[stretch.demand][stretch.gops.start as usize] += 1.0;
        }
        self.satisfaction(|video, gop| {
            let window = self.demands[video].rendition.window(gop, PREFIX_GOPS);
            let missing: f64 = window
                .map(|gop| FRAMES_PER_GOP as f64 - kept[video][gop as usize])
                .sum();
            self.rules[video]
                .exact(gop, (missing * frame(video)) as Bytes)
                .score
        })
    }
}

#[test]
fn deca_and_wgop_score_as_an_independent_prototype_did() {
    let library = Library::new().unwrap();
    for (percent, deca, wgop) in [
        (0, 4.52, 4.52),
        (5, 6.50, 6.13),
        (10, 6.98, 6.58),
        (20, 7.40, 7.10),
        (30, 7.62, 7.43),
        (50, 7.85, 7.75),
    ] {
        let budget = library.bytes() * percent / 100;
        let ours = (library.deca(budget), library.wgop(budget));
        assert!(
            (ours.0 - deca).abs() <= 0.02 && (ours.1 - wgop).abs() <= 0.02,
            "{percent}%: {ours:?}"
        );
    }
}

#[test]
fn egop_with_half_the_room_waits_for_half_of_each_window() {
    let library = Library::new().unwrap();
    let half_a_window_s = 5.0 * 16.0 / 30.0;
    assert!((library.egop(library.bytes() / 2) - (8.0 - 0.653 * half_a_window_s)).abs() < 0.01);
}

//! Generates reproducible workloads with Zipf-like popularity, new releases and seeks.

use std::{f64::consts::TAU, io::Write, mem};

use fastrand::Rng;

const GOP_S: f64 = 4.0;
const HOUR_S: f64 = 3600.0;
const TOP_RATE_BPS: f64 = 5e6;
/// A new release begins this many times as popular as its rank, and that halves every day.
const RELEASE_BOOST: f64 = 30.0;

#[derive(Debug, Clone)]
pub struct Recipe {
    pub seed: u64,
    pub videos: u32,
    pub viewers: u32,
    pub hours: u32,
    pub mean_length_s: f64,
    pub renditions: u32,
    /// The exponent of the titles' popularity.
    pub zipf: f64,
    pub hot_spots: u32,
    /// The chance that a stretch of watching ends in a seek.
    pub seek_share: f64,
    /// The mean of a stretch of watching, as a share of the video.
    pub watched_share: f64,
    pub new_share: f64,
    /// The spread of a day's change in the logarithm of a title's popularity.
    pub drift: f64,
    pub flash_crowds: u32,
    /// Viewers come to this many edges in turn. It is no more than the number of videos.
    pub edges: u32,
    /// The share of viewers who watch a title of their own edge, which no other edge's taste has.
    pub own_taste: f64,
}

struct Title {
    gops: u32,
    weight: f64,
    released_h: Option<u32>,
    hot_spots: Vec<f64>,
}

struct Generator<'a, W: Write> {
    recipe: &'a Recipe,
    random: Rng,
    titles: Vec<Title>,
    plays: csv::Writer<W>,
    viewers: u64,
    /// With several edges, the time and the title of every viewer. Which edge a viewer comes to is
    /// known only once all are in the order of their times.
    arrivals: Vec<(f64, usize)>,
}

/// Writes `catalog.csv` and `plays.csv`. Returns the number of viewers.
pub fn generate(recipe: &Recipe, catalog: impl Write, plays: impl Write) -> anyhow::Result<u64> {
    let mut random = Rng::with_seed(recipe.seed);
    let titles = (1..=recipe.videos)
        .map(|rank| Title::new(recipe, rank, &mut random))
        .collect();
    let mut generator = Generator {
        recipe,
        random,
        titles,
        plays: csv::Writer::from_writer(plays),
        viewers: 0,
        arrivals: Vec::new(),
    };
    generator.write_catalog(csv::Writer::from_writer(catalog))?;
    generator.write_plays()?;
    Ok(generator.viewers)
}

impl Title {
    fn new(recipe: &Recipe, rank: u32, random: &mut Rng) -> Self {
        let length_s = recipe.mean_length_s * (0.25 + 1.5 * random.f64());
        Self {
            gops: (length_s / GOP_S).ceil() as u32,
            weight: f64::from(rank).powf(-recipe.zipf),
            released_h: (random.f64() < recipe.new_share).then(|| random.u32(..recipe.hours)),
            hot_spots: (0..recipe.hot_spots)
                .map(|_| random.f64() * length_s)
                .collect(),
        }
    }

    fn weight_at(&self, hour: u32) -> f64 {
        match self.released_h.map(|released| hour.checked_sub(released)) {
            None => self.weight,
            Some(None) => 0.0,
            Some(Some(age_h)) => {
                self.weight * (1.0 + RELEASE_BOOST * (-f64::from(age_h) / 24.0).exp2())
            }
        }
    }
}

impl<W: Write> Generator<'_, W> {
    /// Each rendition has half the bit rate of the one before.
    fn write_catalog(&mut self, mut out: csv::Writer<impl Write>) -> anyhow::Result<()> {
        out.write_record(["video", "rendition", "gops", "duration_s", "bytes"])?;
        for (number, title) in self.titles.iter().enumerate() {
            let top_bytes = TOP_RATE_BPS / 8.0 * GOP_S * (0.6 + 0.8 * self.random.f64());
            for rendition in 0..self.recipe.renditions {
                let bytes = top_bytes as u64 >> rendition;
                out.serialize((
                    format!("v{number}"),
                    format!("r{rendition}"),
                    title.gops,
                    GOP_S,
                    bytes,
                ))?;
            }
        }
        Ok(out.flush()?)
    }

    fn write_plays(&mut self) -> anyhow::Result<()> {
        self.plays.write_record([
            "time_s",
            "session",
            "video",
            "rendition",
            "start_s",
            "watched_s",
        ])?;
        let Recipe {
            hours,
            viewers,
            drift,
            flash_crowds,
            ..
        } = *self.recipe;
        let per_hour = f64::from(viewers) / f64::from(hours);
        for hour in 0..hours {
            let mut total = 0.0;
            let running_total = |title: &Title| {
                total += title.weight_at(hour);
                total
            };
            let totals: Vec<f64> = self.titles.iter().map(running_total).collect();
            let time_of_day = 1.0 - 0.6 * (f64::from(hour) / 24.0 * TAU).cos();
            for _ in 0..(per_hour * time_of_day + self.random.f64()) as u64 {
                let (draw, time_s) = (
                    self.random.f64() * total,
                    (f64::from(hour) + self.random.f64()) * HOUR_S,
                );
                let title = totals.partition_point(|&total| total < draw);
                self.arrive(title, time_s)?;
            }
            for title in &mut self.titles {
                // Uniform, with the spread of `drift` after 24 steps.
                title.weight *= (drift * (self.random.f64() - 0.5) * 0.5_f64.sqrt()).exp();
            }
        }
        // Five hours' worth of viewers come for one title, most of them within half an hour.
        for _ in 0..flash_crowds {
            let (title, begins_s) = (
                self.random.usize(..self.titles.len()),
                self.random.f64() * f64::from(hours) * HOUR_S,
            );
            for _ in 0..(per_hour * 5.0) as u64 {
                let time_s = begins_s + self.exponential(HOUR_S / 3.0);
                self.arrive(title, time_s)?;
            }
        }
        self.watch_by_taste()?;
        Ok(self.plays.flush()?)
    }

    fn arrive(&mut self, title: usize, time_s: f64) -> anyhow::Result<()> {
        if self.recipe.edges == 1 {
            return self.watch(title, time_s);
        }
        self.arrivals.push((time_s, title));
        Ok(())
    }

    /// Deals the viewers to the edges in turn. With N edges, edge E's own titles are E, E + N, E + 2N
    /// and so on. A viewer with that edge's taste watches one of those, near its first choice.
    fn watch_by_taste(&mut self) -> anyhow::Result<()> {
        let (mut arrivals, edges) = (mem::take(&mut self.arrivals), self.recipe.edges as usize);
        arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));
        let last_run = self.titles.len() / edges - 1;
        for (edge, (time_s, mut title)) in (0..edges).cycle().zip(arrivals) {
            if self.random.f64() < self.recipe.own_taste {
                title = last_run.min(title / edges) * edges + edge;
            }
            self.watch(title, time_s)?;
        }
        Ok(())
    }

    /// One viewer, who begins at the beginning and seeks until it leaves.
    fn watch(&mut self, title: usize, mut time_s: f64) -> anyhow::Result<()> {
        self.viewers += 1;
        let length_s = f64::from(self.titles[title].gops) * GOP_S;
        let (rendition, mut start_s) = (self.skewed(self.recipe.renditions as usize), 0.0);
        loop {
            // Half give up early.
            let mean_share = self.recipe.watched_share * if self.random.bool() { 0.2 } else { 1.8 };
            let watched_s = self
                .exponential(mean_share * length_s)
                .min(length_s - start_s);
            let [time, start, watched] =
                [time_s, start_s, watched_s].map(|seconds| format!("{seconds:.2}"));
            self.plays.serialize((
                time,
                format!("s{}", self.viewers),
                format!("v{title}"),
                format!("r{rendition}"),
                start,
                watched,
            ))?;
            if self.random.f64() >= self.recipe.seek_share {
                return Ok(());
            }
            time_s += watched_s + 1.0;
            start_s = if self.recipe.hot_spots > 0 && self.random.f64() < 0.6 {
                let spot = self.skewed(self.recipe.hot_spots as usize);
                (self.titles[title].hot_spots[spot] + self.exponential(GOP_S)).min(length_s - 1.0)
            } else {
                self.random.f64() * length_s
            };
        }
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        exponential(mean, &mut self.random)
    }

    fn skewed(&mut self, count: usize) -> usize {
        skewed(count, &mut self.random)
    }
}

/// A number below `count`, with chances that fall about as Zipf's law has them.
pub fn skewed(count: usize, random: &mut Rng) -> usize {
    ((count as f64 + 1.0).powf(random.f64()) as usize - 1).min(count - 1)
}

pub fn exponential(mean: f64, random: &mut Rng) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}

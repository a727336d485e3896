//! A player that knows nothing of Cuepoint. It fetches one segment at a time, begins once it has
//! two, buffers half a minute, and does not ask again for what it got lately. In an MP4 file it
//! first reads the index, and then asks for each GOP's range.

use std::{
    collections::VecDeque,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use crate::{
    common::support::Viewer,
    log::{Packaging, Session, Video},
};

const WINDOW: usize = 2;
const BUFFER: Duration = Duration::from_secs(30);
const KEPT_SEGMENTS: usize = 50;

/// What viewers got, summed.
#[derive(Default)]
pub struct Experience {
    pub starts: u32,
    pub waited: Duration,
    pub stalled: Duration,
    pub bytes: u64,
}

pub struct Player<'a> {
    pub edge: &'a Viewer,
    pub packaging: Packaging,
    pub agent: String,
    /// It begins nothing new after this.
    pub closes_at: Instant,
    pub experience: &'a mut Experience,
}

impl Player<'_> {
    pub fn watch(&mut self, session: &Session, video: &Video) {
        let (Video { gop_s, sizes, .. }, packaging) = (video, self.packaging);
        let (edge, agent) = (self.edge, ("user-agent", &*self.agent));
        let get = |name: &str| {
            let reply = edge.get(&format!("/{}/{name}", session.video), &[agent]);
            assert_eq!(reply.status, 200);
            reply.body.len() as u64
        };
        let get_range = |range: Range<u64>| {
            let header = format!("bytes={}-{}", range.start, range.end - 1);
            let reply = edge.get(
                &format!("/{}/a.mp4", session.video),
                &[agent, ("range", &header)],
            );
            assert_eq!(reply.body.len() as u64, range.end - range.start);
            reply.body.len() as u64
        };
        let (mut kept, bytes) = (VecDeque::new(), &mut self.experience.bytes);
        let mut fetch = |gop: usize| {
            if !kept.contains(&gop) {
                *bytes += match packaging {
                    Packaging::Hls => get(&format!("{gop}.ts")),
                    Packaging::Mp4 => get_range(video.place_in_file(gop)),
                };
                kept.push_front(gop);
                kept.truncate(KEPT_SEGMENTS);
            }
        };
        let sleep_until = |time: Instant| {
            thread::sleep(
                time.min(self.closes_at)
                    .saturating_duration_since(Instant::now()),
            );
            Instant::now() < self.closes_at
        };

        let mut asked_at = Instant::now();
        match packaging {
            Packaging::Hls => get("master.m3u8") + get("media.m3u8"),
            Packaging::Mp4 => get_range(0..video.place_in_file(0).start),
        };
        for play in &session.plays {
            let window_end = (play.start + WINDOW).min(sizes.len());
            (play.start..window_end).for_each(&mut fetch);
            self.experience.starts += 1;
            self.experience.waited += asked_at.elapsed();

            // A stall moves this on.
            let mut began_at = Instant::now();
            let offset = |gop: usize| Duration::from_secs_f64((gop - play.start) as f64 * gop_s);
            for gop in window_end..sizes.len() {
                let asks_at = Instant::now().max(began_at + offset(gop).saturating_sub(BUFFER));
                let has_left = gop >= play.end && asks_at >= began_at + offset(play.end);
                if has_left || !sleep_until(asks_at) {
                    break;
                }
                fetch(gop);
                if gop < play.end {
                    let stall = (began_at + offset(gop)).elapsed();
                    self.experience.stalled += stall;
                    began_at += stall;
                }
            }
            if !sleep_until(began_at + offset(play.end)) {
                return;
            }
            asked_at = Instant::now();
        }
    }
}

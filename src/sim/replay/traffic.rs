//! Bytes over time.

use std::{ops::Range, time::Duration};

use crate::model::{Bytes, Time};

const HOUR: Duration = Duration::from_hours(1);
/// Each divides an hour. The shortest is taken that gives no more than `MAX_STEPS`.
const STEPS: [Duration; 3] = [Duration::from_mins(1), Duration::from_mins(10), HOUR];
const MAX_STEPS: u32 = 400;
/// Ten years of hours. Anything later counts in the last step.
const LAST_STEP: usize = 87_600;

#[derive(Debug, Clone, PartialEq)]
pub struct Traffic {
    pub step: Duration,
    /// For each step since time zero.
    pub bytes: Vec<f64>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self::for_span(Duration::MAX)
    }
}

impl Traffic {
    pub fn for_span(span: Duration) -> Self {
        let step = STEPS.into_iter().find(|&step| span <= step * MAX_STEPS);
        Self {
            step: step.unwrap_or(HOUR),
            bytes: Vec::new(),
        }
    }

    pub fn add(&mut self, time: Time, bytes: Bytes) {
        let index = ((time.0.max(0) / self.step.as_micros() as i64) as usize).min(LAST_STEP);
        if index >= self.bytes.len() {
            self.bytes.resize(index + 1, 0.0);
        }
        self.bytes[index] += bytes as f64;
    }

    pub fn at(&self, index: usize) -> f64 {
        self.bytes.get(index).copied().unwrap_or_default()
    }

    /// The steps of the hour with the most bytes, or all of them if they last less.
    pub fn busiest_hour(&self) -> Range<usize> {
        let length = ((HOUR.as_secs() / self.step.as_secs()) as usize)
            .min(self.bytes.len())
            .max(1);
        let sums = self
            .bytes
            .windows(length)
            .map(|hour| hour.iter().sum::<f64>());
        let first = sums
            .enumerate()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .map_or(0, |it| it.0);
        first..first + length
    }

    /// The mean over some steps, in bits a second.
    pub fn rate_bps(&self, steps: Range<usize>) -> f64 {
        let seconds = steps.len() as f64 * self.step.as_secs_f64();
        steps.map(|index| self.at(index)).sum::<f64>() * 8.0 / seconds
    }
}

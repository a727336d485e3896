//! Saves and reads a policy's state as `u64` values. Times are stored as ages in microseconds.

use std::{slice, time::Duration};

use crate::model::Time;

pub fn age(now: Time, time: Time) -> u64 {
    now.since(time).as_micros() as u64
}

pub fn time(now: Time, age: u64) -> Time {
    now - Duration::from_micros(age)
}

/// Gives `None` where the values end, or make no sense.
pub struct Reader<'a> {
    values: slice::Iter<'a, u64>,
    now: Time,
}

impl<'a> Reader<'a> {
    pub fn new(values: &'a [u64], now: Time) -> Self {
        Self {
            values: values.iter(),
            now,
        }
    }

    pub fn integer(&mut self) -> Option<u64> {
        self.values.next().copied()
    }

    pub fn time(&mut self) -> Option<Time> {
        Some(time(self.now, self.integer()?))
    }

    pub fn count(&mut self) -> Option<f64> {
        Some(f64::from_bits(self.integer()?)).filter(|count| (0.0..1e30).contains(count))
    }
}

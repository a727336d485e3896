//! What a process has used, from Linux's `/proc`.

use std::fs;

/// The unit of the times in `/proc`.
const TICK_MICROSECONDS: f64 = 1e4;

/// User and system time together.
pub fn cpu_microseconds(process: u32) -> f64 {
    two_times(process, 11)
}

/// That of this process's children that have ended.
pub fn cpu_microseconds_of_children() -> f64 {
    two_times(std::process::id(), 13)
}

fn two_times(process: u32, first_field: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks = fields.skip(first_field).take(2).map(str::parse::<f64>);
    ticks.map(Result::unwrap).sum::<f64>() * TICK_MICROSECONDS
}

/// `field` is "VmRSS" for now, or "VmHWM" for the peak.
pub fn memory_bytes(process: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    let kib: f64 = line.split_whitespace().nth(1).unwrap().parse().unwrap();
    kib * 1024.0
}

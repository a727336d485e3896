//! What a process has used, from Linux's `/proc`.

use std::fs;

/// The unit of the times in `/proc`.
const TICK_MICROSECONDS: f64 = 1e4;

/// User and system time together.
pub fn cpu_microseconds(process: u32) -> f64 {
    two_times(process, 11)
}

/// That of a process and of all that it has started and that still run.
pub fn cpu_microseconds_with_descendants(process: u32) -> f64 {
    let parent_of = |other: u32| {
        let stat = fs::read_to_string(format!("/proc/{other}/stat")).ok()?;
        stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children = all.filter(|&other| parent_of(other) == Some(process));
    cpu_microseconds(process) + children.map(cpu_microseconds_with_descendants).sum::<f64>()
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

/// Makes "VmHWM" the peak from now on.
pub fn reset_peak_memory(process: u32) {
    fs::write(format!("/proc/{process}/clear_refs"), "5").unwrap();
}

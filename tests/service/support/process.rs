//! Running the binary and other tools.

use std::{
    env,
    ffi::OsStr,
    io::{BufRead, BufReader},
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::Value;

/// `TEST_BINARY` names an optimised build for the long replays.
pub fn cuepoint() -> Command {
    let mut command =
        Command::new(env::var_os("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_cuepoint").into()));
    for (name, _) in env::vars().filter(|(name, _)| name.starts_with("CUEPOINT_")) {
        command.env_remove(name);
    }
    command
}

pub fn tool(program: &str, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

pub trait Run {
    /// The standard output of a run that must succeed.
    fn succeeds(&mut self) -> String;
    /// The standard error of a run that must fail without a panic.
    fn fails(&mut self) -> String;

    fn json_lines(&mut self) -> Vec<Value> {
        self.succeeds()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

fn run(command: &mut Command) -> (Output, String) {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    (output, errors)
}

impl Run for Command {
    fn succeeds(&mut self) -> String {
        let (output, errors) = run(self);
        assert!(output.status.success(), "{self:?}: {errors}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn fails(&mut self) -> String {
        let (output, errors) = run(self);
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{self:?}: {}: {errors}",
            output.status
        );
        errors
    }
}

/// A long-running process, which is stopped when this is dropped.
pub struct Daemon {
    child: Child,
    log: Arc<Mutex<String>>,
    /// One that has children must be given the chance to stop them.
    last_signal: &'static str,
}

impl Daemon {
    pub fn spawn(command: &mut Command, last_signal: &'static str) -> Self {
        let mut child = command
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let log = Arc::<Mutex<String>>::default();
        let recorded = Arc::clone(&log);
        thread::spawn(move || lines.for_each(|line| recorded.lock().extend([&line, "\n"])));
        Self {
            child,
            log,
            last_signal,
        }
    }

    /// Blocks until it is ready, and fails if it exits first.
    pub fn until<T>(&mut self, ready: impl Fn(&str) -> Option<T>) -> T {
        for _ in 0..12_000 {
            if let Some(value) = ready(&self.log()) {
                return value;
            }
            let has_exited = self.child.try_wait().unwrap().is_some();
            thread::sleep(Duration::from_millis(if has_exited { 200 } else { 5 }));
            assert!(!has_exited, "{}", self.log());
        }
        panic!("never ready: {}", self.log());
    }

    /// The addresses in the line that Cuepoint logs when it is ready.
    pub fn listening(&mut self) -> [String; 2] {
        let line = self.until(|log| {
            log.lines()
                .find(|line| line.contains("\"listening\""))
                .map(String::from)
        });
        let line: Value = serde_json::from_str(&line).unwrap();
        ["address", "metrics"].map(|name| line[name].as_str().unwrap().into())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    pub fn signal(&self, name: &str) {
        tool("sh", ["-c", &format!("kill -{name} {}", self.id())]).succeeds();
    }

    /// The runtime goes on meanwhile, so that open connections answer a server's goodbye.
    pub async fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        eventually("the process exits", async || self.child.try_wait().unwrap()).await
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            self.signal("CONT");
            self.signal(self.last_signal);
            _ = self.child.wait();
        }
        if thread::panicking() {
            let log = self.log();
            eprintln!(
                "{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(700))..]
            );
        }
    }
}

/// Polls until `check` gives a value. The limit only keeps a broken test from hanging.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    while began.elapsed() < Duration::from_mins(1) {
        if let Some(value) = check().await {
            return value;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("never happened: {what}");
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A test's size, which the environment can raise for a long run.
pub fn size_from_env(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |size| size.parse().unwrap())
}

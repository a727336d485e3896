//! Running the binary and other tools.

use std::{
    env,
    ffi::OsStr,
    process::{Command, Output},
    time::Duration,
};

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

/// Polls until `check` gives a value. The limit only keeps a broken test from hanging.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..3000 {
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

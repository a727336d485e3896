//! `cuepoint completions`

use clap::{Args, Command};
use clap_complete::{Shell, generate};

use super::output::write_line;

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut command: Command) -> anyhow::Result<()> {
        // Written to a buffer first, since the generator panics if its output is closed.
        let mut script = Vec::new();
        generate(self.shell, &mut command, "cuepoint", &mut script);
        write_line(&String::from_utf8(script)?)
    }
}

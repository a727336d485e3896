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
        // Straight to the output, it would panic if the reader had gone.
        let mut script = Vec::new();
        generate(self.shell, &mut command, "cuepoint", &mut script);
        write_line(&String::from_utf8(script)?)
    }
}

//! What the edge's config and the sidecar must agree on, and the filling in of that config.

use std::net::SocketAddr;

use anyhow::ensure;

use crate::manifest::UnkeyedParameters;

/// What the edge does with a miss that gets no verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Undecided {
    /// Store it, as the edge would without Cuepoint
    Store,
    /// Keep no copy
    Pass,
}

#[derive(Debug, Clone)]
pub struct Layout {
    /// Where the edge asks. nginx also sends its log to this port, over UDP.
    pub sidecar: SocketAddr,
    /// The edge's private listener.
    pub door: SocketAddr,
    pub unkeyed: UnkeyedParameters,
    pub undecided: Undecided,
}

impl Layout {
    /// Replaces each `%name%` of a config's template.
    pub(super) fn fill(&self, template: &str, more: &[(&str, String)]) -> String {
        let undecided = match self.undecided {
            Undecided::Store => "store",
            Undecided::Pass => "pass",
        };
        let shared = [
            ("sidecar", self.sidecar.to_string()),
            ("sidecar_host", self.sidecar.ip().to_string()),
            ("sidecar_port", self.sidecar.port().to_string()),
            ("door", self.door.to_string()),
            ("unkeyed", self.unkeyed.pattern()),
            ("undecided", undecided.into()),
        ];
        let values = shared.iter().chain(more);
        values.fold(template.into(), |text, (name, value)| {
            text.replace(&format!("%{name}%"), value)
        })
    }
}

/// A value goes into a config unquoted, so it may have nothing that the edge would interpret.
pub fn word(flag: &str, value: &str) -> anyhow::Result<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/:[]".contains(c);
    ensure!(
        !value.is_empty() && value.chars().all(is_plain),
        "{flag} {value:?} may have only letters, digits and . _ - / : [ ]"
    );
    Ok(value.into())
}

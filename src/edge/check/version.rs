//! Whether an edge is new enough for the printed config.

use std::process::Command;

use http::HeaderMap;

use crate::edge::{media::built_in, stored_copy::header};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Product {
    Nginx,
    Varnish,
}

impl Product {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Varnish => "Varnish",
        }
    }

    /// nginx 1.12 has the present cache file format and JSON logs. Varnish 6.6 has `bereq`'s
    /// rollback and `return (error)`.
    fn oldest_version(self) -> (u32, u32) {
        match self {
            Self::Nginx => (1, 12),
            Self::Varnish => (6, 6),
        }
    }

    /// Goes by the edge's own reply. If that hides its version, the installed program is asked.
    pub fn too_old(self, reply: Option<&HeaderMap>) -> Option<String> {
        let (header_name, program, flag) = match self {
            Self::Nginx => ("server", "nginx", "-v"),
            Self::Varnish => ("via", "varnishd", "-V"),
        };
        let running = reply.and_then(|reply| self.version_in(header(reply, header_name)));
        let (major, minor) = running.or_else(|| {
            let output = Command::new(program).arg(flag).output().ok()?;
            self.version_in(&String::from_utf8_lossy(
                &[output.stdout, output.stderr].concat(),
            ))
        })?;
        let (name, oldest) = (self.name(), self.oldest_version());
        ((major, minor) < oldest).then(|| {
            format!(
                "{name} {major}.{minor} is too old a version. Upgrade it to {}.{} or later",
                oldest.0, oldest.1
            )
        })
    }

    /// A `Via` header lists the nearest proxy last.
    fn version_in(self, text: &str) -> Option<(u32, u32)> {
        let pattern = built_in(&format!(r"{}[/-](\d+)\.(\d+)", self.name()));
        let found = pattern.captures_iter(text).last()?;
        found[1].parse().ok().zip(found[2].parse().ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edge::stored_copy::tests::headers;

    #[test]
    fn version_comes_from_the_reply() {
        let too_old = |product: Product, line| product.too_old(Some(&headers(line)));
        assert_eq!(too_old(Product::Nginx, "Server: nginx/1.22.1"), None);
        let nginx = too_old(Product::Nginx, "Server: nginx/1.9.15").unwrap();
        assert!(nginx.starts_with("nginx 1.9 is too old"), "{nginx}");
        let via = "Via: 1.1 a (Varnish/7.1), 1.1 varnish (Varnish/6.0)";
        assert!(too_old(Product::Varnish, via).is_some());
    }
}

//! Private parts of the crate, opened to its own benchmarks. They may change in any release.

pub use crate::{manifest::file::samples as sample_files, sim::bench, wire::pb};

pub mod client {
    pub use crate::client::*;
}

pub mod collections {
    pub use crate::collections::*;
}

pub mod engine {
    pub use crate::engine::*;
}

pub mod model {
    pub use crate::model::*;
}

pub mod policy {
    pub use crate::policy::*;
}

pub mod wire {
    pub use crate::wire::*;
}

//! Logging a fault when it begins and when it ends, and not at every try in between.

pub struct Trouble {
    doing: &'static str,
    is_on: bool,
}

impl Trouble {
    pub fn new(doing: &'static str) -> Self {
        Self {
            doing,
            is_on: false,
        }
    }

    pub fn note(&mut self, result: &anyhow::Result<()>) {
        match (result, std::mem::replace(&mut self.is_on, result.is_err())) {
            (Err(error), false) => tracing::warn!(
                error = format!("{error:#}"),
                "cannot {}; will keep trying",
                self.doing
            ),
            (Ok(()), true) => tracing::info!("can {} again", self.doing),
            _ => {}
        }
    }
}

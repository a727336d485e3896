//! Logs a repeated operation's failure when it begins and when it ends, and not at every retry.

pub struct FailureLog {
    /// Completes the sentence "cannot ...".
    operation: &'static str,
    is_failing: bool,
}

impl FailureLog {
    pub fn new(operation: &'static str) -> Self {
        Self {
            operation,
            is_failing: false,
        }
    }

    pub fn note<T>(&mut self, result: &anyhow::Result<T>) {
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        match (result, was_failing) {
            (Err(error), false) => tracing::warn!(
                error = format!("{error:#}"),
                "cannot {}; will keep trying",
                self.operation
            ),
            (Ok(_), true) => tracing::info!("can {} again", self.operation),
            _ => {}
        }
    }
}

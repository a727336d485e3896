//! The gRPC errors that several parts of the server return.

use std::time::Duration;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::wire::RETRY_HEADER;

const RETRY_AFTER: Duration = Duration::from_secs(1);

pub type Reply<T> = Result<tonic::Response<T>, Status>;

pub fn no_such_cache(name: &str) -> Status {
    Status::not_found(format!("cache: there is none called {name:?}"))
}

pub fn between_owners() -> Status {
    Status::unavailable("cache: it is moving to another replica")
}

/// The server is busy, and the same call may succeed later. A fixed limit has the same code, and no
/// such hint.
pub fn overloaded(problem: impl std::fmt::Display) -> Status {
    let details = ErrorDetails::with_retry_info(Some(RETRY_AFTER));
    let mut status = Status::with_error_details(
        Code::ResourceExhausted,
        format!("{problem}; try again"),
        details,
    );
    status
        .metadata_mut()
        .insert(RETRY_HEADER, (RETRY_AFTER.as_millis() as u64).into());
    status
}

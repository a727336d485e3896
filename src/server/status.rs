//! The gRPC errors that several parts of the server return.

use tonic::Status;

pub type Reply<T> = Result<tonic::Response<T>, Status>;

pub fn no_such_cache(name: &str) -> Status {
    Status::not_found(format!("cache: there is none called {name:?}"))
}

pub fn between_owners() -> Status {
    Status::unavailable("cache: it is moving to another replica")
}

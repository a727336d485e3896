//! Runs an operator's call for one cache, or for every cache of a fleet.

use futures_util::{StreamExt, stream};
use tonic::Status;

use super::{api::Api, parse};
use crate::{
    model::{Invalid, check_name},
    wire::pb,
};

/// How many caches are worked on at once. Most of the work is waiting.
const CACHES_AT_ONCE: usize = 200;

/// The results for the caches that succeeded, and the failures of the others.
pub type Outcomes<T> = (Vec<T>, Vec<pb::CacheFailure>);

/// The failure of a cache that was named by itself is the call's own.
pub async fn for_each<T, Call: Future<Output = Result<Vec<T>, Status>>>(
    api: &Api,
    (cache, fleet): (&str, &str),
    call: impl Fn(String) -> Call,
) -> Result<Outcomes<T>, Status> {
    if fleet.is_empty() {
        return Ok((call(parse::cache_name(cache)?.into()).await?, Vec::new()));
    }
    if !cache.is_empty() {
        return Err(Invalid::new("fleet", "cannot be set together with cache").into());
    }
    let named_call = |cache: String| {
        let result = call(cache.clone());
        async move { (cache, result.await) }
    };
    let mut results = stream::iter(members(api, fleet)?)
        .map(named_call)
        .buffered(CACHES_AT_ONCE);
    let (mut done, mut failures) = (Vec::new(), Vec::new());
    while let Some((cache, result)) = results.next().await {
        match result {
            Ok(results) => done.extend(results),
            Err(status) => failures.push(pb::CacheFailure {
                cache,
                code: status.code().into(),
                message: status.message().into(),
            }),
        }
    }
    Ok((done, failures))
}

/// In the order of their names.
pub fn members(api: &Api, fleet: &str) -> Result<Vec<String>, Status> {
    check_name("fleet", fleet)?;
    let caches = api.fleets().remove(fleet).map(Vec::from_iter);
    caches.ok_or_else(|| Status::not_found(format!("fleet: no cache is in one called {fleet:?}")))
}

//! What all long-lived streams share.

use std::future::ready;

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tonic::Status;

use super::node::Node;

/// Ends a stream between two items when the server stops, with a status that says to call again.
pub fn until_stopping<T: Send + 'static>(
    node: &Node,
    items: impl Stream<Item = Result<T, Status>> + Send + 'static,
) -> BoxStream<'static, Result<T, Status>> {
    // A token of its own, so that streams do not contend for one lock.
    let stopping = node.stopping.child_token();
    let items = items.take_until(stopping.clone().cancelled_owned());
    let farewell = stream::once(ready(())).filter_map(move |()| {
        let status = || Err(Status::unavailable("the server is stopping"));
        ready(stopping.is_cancelled().then(status))
    });
    items.chain(farewell).boxed()
}

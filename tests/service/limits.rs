use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{StreamExt, stream};
use tonic::{Code, transport::Endpoint};

use crate::{pb, support::*};

#[tokio::test]
async fn oversized_requests_are_refused_and_the_server_goes_on() {
    let server = Server::with_video().await;
    let too_large = server.decisions().admit(miss(&"x".repeat(5 << 20))).await;
    assert_eq!(too_large.unwrap_err().code(), Code::OutOfRange);
    assert_refused(
        server.decisions().admit(miss(&"x".repeat(2049))).await,
        Code::InvalidArgument,
        "object.key.path",
    );

    let put = async |video| {
        server
            .catalog()
            .put_video(pb::PutVideoRequest { video: Some(video) })
            .await
    };
    assert_refused(
        put(video(&"x".repeat(513), 1)).await,
        Code::InvalidArgument,
        "video.id",
    );
    let many = pb::Video {
        renditions: vec![video("b", 1).renditions.remove(0); 1025],
        ..video("b", 1)
    };
    assert_refused(put(many).await, Code::InvalidArgument, "video.renditions");

    let ack = pb::AckRequest {
        sequences: vec![1; 10_001],
        ..Default::default()
    };
    assert_refused(
        server.sync().ack(ack).await,
        Code::ResourceExhausted,
        "sequences",
    );
    let objects = vec![pb::HeldObject {
        object: named("/x"),
        size_bytes: 1,
        generation: 1 << 53,
    }];
    let inventory = tokio_stream::once(pb::ReconcileRequest {
        objects,
        complete: true,
        ..Default::default()
    });
    assert_refused(
        server.sync().reconcile(inventory).await,
        Code::InvalidArgument,
        "objects[0].generation",
    );
    assert_eq!(server.store(0..11).await, ["/a/0"]);
}

#[tokio::test]
async fn client_that_never_reads_is_not_read_from_and_stalls_nobody() {
    let server = Server::with_video().await;
    let sent = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&sent);
    // Each is refused with a message that repeats the id, so the answers are large.
    let call = Some(pb::decide_request::Call::Serve(seek(&"x".repeat(500), 0.0)));
    let flood = stream::repeat(pb::DecideRequest { call })
        .take(1_000_000)
        .inspect(move |_| _ = counter.fetch_add(1, Relaxed));
    let _unread = server.decisions().decide(flood).await.unwrap();

    let mut before = 0;
    let stalled = async || {
        server.store([1]).await;
        let now = sent.load(Relaxed);
        (std::mem::replace(&mut before, now) == now && now > 0).then_some(now)
    };
    assert!(eventually("the flood stalls", stalled).await < 50_000);
    assert_eq!(server.store(2..12).await, ["/a/1"]);
}

#[tokio::test]
async fn unread_watch_leaves_its_commands_in_the_bounded_backlog() {
    let server = Server::start("[caches.default]\ncapacity = 100\n[caches.other]");
    let narrow = Endpoint::from_shared(server.url())
        .unwrap()
        .initial_stream_window_size(1024)
        .connect_lazy();
    let _unread = pb::sync_service_client::SyncServiceClient::new(narrow)
        .watch(pb::WatchRequest::default())
        .await
        .unwrap();
    for batch in 0..11 {
        let fills = (0..10_000).map(|index| filled(&format!("/{batch}/{index}"), 0, 100));
        server.decisions().report(report(fills)).await.unwrap();
    }
    assert_eq!(server.stats("").await.occupancy.unwrap().backlog, 100_000);

    let reason = async |cache: &str| {
        let reply = server
            .decisions()
            .admit(pb::AdmitRequest {
                cache: cache.into(),
                size_bytes: 1,
                ..miss("/x")
            })
            .await;
        reply.unwrap().get_ref().reason()
    };
    assert_eq!(
        (reason("default").await, reason("other").await),
        (pb::AdmitReason::Backlog, pb::AdmitReason::Recent)
    );
}

use prost::Message;
use tonic::{Code, Request, Status};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{pb, support::*};

const ADMIN: &str = "secret-of-the-admin";
const OWN: &str = "secret-of-its-own-edge";
const OTHER: &str = "secret-of-another-edge";

fn tokens(own_edge: &str) -> String {
    format!(
        "[[tokens]]\ntoken = '{ADMIN}'\nrole = 'admin'\n\
         [[tokens]]\ntoken = '{OTHER}'\nrole = 'edge'\ncaches = ['other']\n\
         [[tokens]]\nrole = 'edge'\ncaches = ['default']\n{own_edge}\n"
    )
}

fn start(own_edge: &str) -> Server {
    let config =
        "tokens_file = 'tokens.toml'\nlog_level = 'debug'\n[caches.default]\n[caches.other]";
    Server::with_files(&[
        ("cuepoint.toml", config),
        ("tokens.toml", &tokens(own_edge)),
    ])
}

fn with<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    if !token.is_empty() {
        request
            .metadata_mut()
            .insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    request
}

/// Calls any method with one message. Every request that names a cache takes none for "default".
async fn call(server: &Server, path: &str, token: &str) -> Code {
    let ask = |message| async move {
        let mut grpc = tonic::client::Grpc::new(server.channel());
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<pb::DecideRequest, ()>::default();
        let reply = grpc
            .server_streaming(with(token, message), path.parse().unwrap(), codec)
            .await?;
        reply.into_inner().message().await.map(drop)
    };
    let result: Result<(), Status> = if path.ends_with("/Decide") {
        let call = Some(pb::decide_request::Call::Admit(miss("/x")));
        let calls = tokio_stream::once(pb::DecideRequest { call });
        match server.decisions().decide(with(token, calls)).await {
            Err(status) => Err(status),
            Ok(answers) => match answers
                .into_inner()
                .message()
                .await
                .unwrap()
                .unwrap()
                .answer
            {
                Some(pb::decide_response::Answer::Error(error)) => return error.code.into(),
                _ => Ok(()),
            },
        }
    } else {
        ask(pb::DecideRequest::default()).await
    };
    result.map_or_else(|status| status.code(), |()| Code::Ok)
}

#[tokio::test]
async fn every_rpc_checks_the_token_its_role_and_its_cache() {
    const FOR_ADMINS: [&str; 12] = [
        "Purge",
        "Warm",
        "Pin",
        "Unpin",
        "PutCache",
        "ListCaches",
        "DeleteCache",
        "Replan",
        "Backup",
        "PutVideo",
        "ListVideos",
        "DeleteVideo",
    ];
    const OF_NO_CACHE: [&str; 2] = ["GetVideo", "GetServer"];
    let server = start(&format!("token = '{OWN}'"));
    let files = prost_types::FileDescriptorSet::decode(
        tonic::include_file_descriptor_set!("descriptors").as_slice(),
    );
    let services = files
        .unwrap()
        .file
        .into_iter()
        .flat_map(|file| file.service);
    let mut count = 0;
    for (service, method) in services.flat_map(|s| {
        s.method
            .clone()
            .into_iter()
            .map(move |m| (s.name().to_owned(), m))
    }) {
        let path = format!("/cuepoint.v1.{service}/{}", method.name());
        let (for_admins, of_no_cache) = (
            FOR_ADMINS.contains(&method.name()),
            OF_NO_CACHE.contains(&method.name()),
        );
        let denied_if = |is_denied: bool| is_denied.then_some(Code::PermissionDenied);
        for (token, expected) in [
            ("", Some(Code::Unauthenticated)),
            ("secret-of-a-stranger", Some(Code::Unauthenticated)),
            (OTHER, denied_if(!of_no_cache)),
            (OWN, denied_if(for_admins)),
            (ADMIN, None),
        ] {
            let code = call(&server, &path, token).await;
            let refusal =
                matches!(code, Code::Unauthenticated | Code::PermissionDenied).then_some(code);
            assert_eq!(refusal, expected, "{path} with {token:?}");
            assert!(
                !matches!(code, Code::Internal | Code::Unimplemented),
                "{path}: {code}"
            );
        }
        count += 1;
    }
    assert!(count >= 28);
    HealthClient::new(server.channel())
        .check(HealthCheckRequest::default())
        .await
        .unwrap();
    assert!(!server.log().contains("secret") && !server.metrics().0.contains("secret"));
}

#[tokio::test]
async fn edge_adds_videos_only_where_allowed_and_replaces_none() {
    let server = start(&format!("token = '{OWN}'\nadd_videos = ['mine/']"));
    let put = async |id, gops| {
        server
            .catalog()
            .put_video(with(
                OWN,
                pb::PutVideoRequest {
                    video: Some(video(id, gops)),
                },
            ))
            .await
    };
    put("mine/a", 1).await.unwrap();
    put("mine/a", 1).await.unwrap();
    assert_refused(put("mine/a", 2).await, Code::PermissionDenied, "video.id");
    assert_refused(put("theirs/a", 1).await, Code::PermissionDenied, "video.id");

    server.write(
        "tokens.toml",
        &tokens(&format!(
            "token = '{OWN}'\nadd_videos = ['mine/']\nreplace_videos = true"
        )),
    );
    eventually("the new right", async || put("mine/a", 2).await.ok()).await;
}

#[tokio::test]
async fn withdrawn_token_loses_its_streams_and_a_broken_file_changes_nothing() {
    let server = start(&format!("token = '{OWN}'"));
    let watch = async |token, cache: &str| {
        let opened = server
            .sync()
            .watch(with(
                token,
                pb::WatchRequest {
                    cache: cache.into(),
                    ..Default::default()
                },
            ))
            .await;
        let mut stream = opened.unwrap().into_inner();
        stream.message().await.unwrap();
        stream
    };
    let (mut own, _other) = (watch(OWN, "default").await, watch(OTHER, "other").await);

    server.signal("HUP");
    server.write("tokens.toml", &tokens("secret-in-the-wrong-place = 1"));
    eventually("the log", async || {
        server
            .log()
            .contains("tokens.toml:11: expected")
            .then_some(())
    })
    .await;
    eventually("the metric", async || {
        (server.metrics().sum("credentials_stale", &[]) == 1.0).then_some(())
    })
    .await;
    server
        .decisions()
        .admit(with(OWN, miss("/x")))
        .await
        .unwrap();

    server.write("tokens.toml", &tokens("token = 'secret-that-is-new'"));
    assert_eq!(
        own.message().await.unwrap_err().code(),
        Code::Unauthenticated
    );
    eventually("the new token", async || {
        server
            .decisions()
            .admit(with("secret-that-is-new", miss("/x")))
            .await
            .ok()
    })
    .await;
    assert_refused(
        server.decisions().admit(with(OWN, miss("/x"))).await,
        Code::Unauthenticated,
        "authorization",
    );
    assert_eq!(server.metrics().sum("watched", &[("cache", "other")]), 1.0);
    assert!(!server.log().contains("secret"), "{}", server.log());
}

#[test]
fn command_line_sends_its_token() {
    let server = start(&format!("token = '{OWN}'"));
    assert_has(
        &server.cli(&["status"]).fails(),
        "a bearer token is required",
    );
    server
        .cli(&["status"])
        .env("CUEPOINT_TOKEN", OWN)
        .succeeds();
    server.write("token", &format!("{OWN}\r\n"));
    server
        .cli(&["status", "--token-file", "token"])
        .current_dir(server.folder.path())
        .succeeds();
}

/// `--check` binds nothing.
#[test]
fn address_beyond_loopback_needs_authentication_or_the_flag() {
    let server = start(&format!("token = '{OWN}'"));
    for flag in ["--listen", "--metrics-listen"] {
        let check = || {
            let mut command = cuepoint();
            command
                .args(["serve", "--check", flag, "0.0.0.0:7470"])
                .current_dir(server.folder.path());
            command
        };
        assert_has(&check().fails(), "--allow-unauthenticated");
        check().arg("--allow-unauthenticated").succeeds();
        check()
            .env("CUEPOINT_TOKENS_FILE", "tokens.toml")
            .succeeds();
    }
}

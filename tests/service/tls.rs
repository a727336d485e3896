use std::time::Duration;

use cuepoint::{Client, Key};

use crate::support::*;

fn start(authority: &Authority, more: &str) -> Server {
    let (cert, key) = authority.issue();
    let config = format!("log_level = 'debug'\n[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n{more}");
    Server::with_files(&[
        ("cuepoint.toml", &config),
        ("cert.pem", &cert),
        ("key.pem", &key),
        ("ca.pem", &authority.pem()),
    ])
}

fn trusting(server: &Server, authority: &Authority) -> cuepoint::Builder {
    let builder = Client::builder(format!("https://{}", server.address));
    builder
        .ca_certificate(authority.pem())
        .deadline(Duration::from_mins(1))
}

async fn is_answered(client: &Client) -> bool {
    client.admit(&Key::new("/x"), "").await.error.is_none()
}

#[tokio::test]
async fn certificate_is_replaced_while_connections_go_on() {
    let (old, new) = (Authority::new(), Authority::new());
    let server = start(&old, "");
    let (connected, trusts_new) = (
        trusting(&server, &old).build().unwrap(),
        trusting(&server, &new).build().unwrap(),
    );
    assert!(is_answered(&connected).await && !is_answered(&trusts_new).await);
    assert!(
        server.decisions().admit(miss("/x")).await.is_err(),
        "there is no plain text"
    );

    let (cert, key) = new.issue();
    server.write("cert.pem", &cert);
    eventually("the mismatch", async || {
        server
            .log()
            .contains("key.pem is not the key of cert.pem")
            .then_some(())
    })
    .await;
    assert!(is_answered(&trusting(&server, &old).build().unwrap()).await);

    server.write("key.pem", &key);
    eventually("the new certificate", async || {
        is_answered(&trusts_new).await.then_some(())
    })
    .await;
    assert!(is_answered(&connected).await);
    assert!(
        key.lines()
            .chain(cert.lines())
            .all(|line| !server.log().contains(line))
    );
}

#[tokio::test]
async fn mutual_tls_lets_in_only_the_clients_of_its_authority() {
    let authority = Authority::new();
    let server = start(&authority, "client_ca = 'ca.pem'");
    let showing = |(cert, key): (String, String)| {
        trusting(&server, &authority)
            .identity(cert, key)
            .build()
            .unwrap()
    };
    assert!(is_answered(&showing(authority.issue())).await);
    assert!(!is_answered(&showing(Authority::new().issue())).await);
    assert!(!is_answered(&trusting(&server, &authority).build().unwrap()).await);

    let files = ["--ca", "ca.pem", "--cert", "cert.pem", "--key", "key.pem"];
    cuepoint()
        .args(["status", "--server", &server.address])
        .args(files)
        .current_dir(server.folder.path())
        .succeeds();
}

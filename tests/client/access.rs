//! Sockets, TLS and logins.

use std::fs;

use corecache::client::{ErrorKind, Tls};

use crate::rig::{HOUR, builder, client, server};
use crate::support::process::Process;
use crate::support::server::corecache;
use crate::support::tls::Authority;

#[tokio::test]
async fn reaches_a_unix_socket() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket").display().to_string();
    let mut command = corecache(&format!("-t 1 -s {path}"));
    let mut process = Process::spawn(command.env_remove("CORECACHE_LISTEN"));
    while !process.next_log_line().expect("the server starts").contains(" listening on ") {}
    let cache = builder([path]).build().await.unwrap();
    assert_eq!(cache.increment("k", 3, HOUR).await.unwrap(), 3);
}

#[tokio::test]
async fn tls_checks_both_sides() {
    let directory = tempfile::tempdir().unwrap();
    Authority::generate().write_files(directory.path());
    let [ca, chain, key] = ["ca", "chain", "key"]
        .map(|it| fs::read(directory.path().join(format!("{it}.pem"))).unwrap());
    let files = "ssl_chain_cert=@/chain.pem,ssl_key=@/key.pem,ssl_ca_cert=@/ca.pem";
    let files = files.replace('@', directory.path().to_str().unwrap());
    let server = server(&format!("-t 2 --shard-ports 0 -Z -o {files},ssl_verify_mode=2"));
    let with = async |tls: Tls| {
        builder([format!("tls://{}", server.address)]).tls(tls).build().await.unwrap()
    };
    let anonymous = Tls::trusting(&ca).unwrap();
    let known = anonymous.clone().with_identity(&chain, &key).unwrap();

    let cache = with(known.clone().with_server_name("localhost").unwrap()).await;
    crate::calls::check_items(&cache).await;
    let wrong_name = with(known).await.get::<u8>("k").await.unwrap_err();
    assert!(wrong_name.to_string().contains("not valid for name"), "{wrong_name}");
    let unknown = with(anonymous.with_server_name("localhost").unwrap()).await;
    assert!(unknown.get::<u8>("k").await.is_err());
    assert_eq!(Tls::trusting(&key).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn tenants_log_in_and_a_wrong_password_is_not_hidden_by_the_gutter() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tenant = |name| format!("[tenants.{name}]\nmemory = 8\npassword = \"open sesame\"\n");
    fs::write(&file, tenant("web") + &tenant("jobs")).unwrap();
    let open = server("");
    let shared = server(&format!("-t 2 --shard-ports 0 --tenants {}", file.path().display()));
    let acting_as = async |user, password| {
        let builder = builder([shared.address]).gutter([open.address], HOUR);
        builder.login(user, password).build().await.unwrap()
    };
    let web = acting_as("web", "open sesame").await;
    web.set("k", &1, HOUR).await.unwrap();
    assert_eq!(web.get("k").await.unwrap(), Some(1));
    assert_eq!(acting_as("jobs", "open sesame").await.get::<u8>("k").await.unwrap(), None);

    let wrong = acting_as("web", "wrong").await;
    for _ in 0..5 {
        let error = wrong.set("k", &2, HOUR).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Refused && error.to_string().contains("password"));
    }
    let nobody = client(shared.address).await.get::<u8>("k").await.unwrap_err();
    assert!(nobody.to_string().contains("wants a login"), "{nobody}");

    let needless = builder([open.address]).login("web", "open sesame").build().await.unwrap();
    assert_eq!(needless.get::<u8>("auth").await.unwrap(), None);
}

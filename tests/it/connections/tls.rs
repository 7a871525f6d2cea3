use std::{fs, process::Command, sync::Arc};

use pg_tide::{
    error::Fault::Config,
    pg::{CRYPTO, Target},
};
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, date_time_ymd};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{
    ask, assert_refused,
    authority::{Authority, Identity, subject},
    pairs, set_rules, target, target_in,
};
use crate::support::{Output, Postgres, scratch};

const ENCRYPTED: &str = "select ssl from pg_stat_ssl where pid = pg_backend_pid()";
const OPEN: &str = "host all all all trust";

async fn serve(identity: Identity, rules: &str) -> Postgres {
    let postgres = Postgres::start().await;
    present(&postgres, identity, rules).await;
    postgres
}

async fn present(postgres: &Postgres, identity: Identity, rules: &str) {
    postgres.write_file("server.crt", &identity.certificate);
    postgres.write_file("server.key", &identity.key);
    postgres.configure("ssl = on");
    set_rules(postgres, rules).await;
}

fn loopback(ca: &Authority) -> Identity {
    ca.issue(subject("server", &["127.0.0.1", "db.test"]))
}

/// Reaches the loopback server under another name, which is never looked up.
fn named(postgres: &Postgres, name: &str, more: &str) -> Target {
    target(&pairs(
        postgres,
        &format!("host={name} hostaddr=127.0.0.1 {more}"),
    ))
}

#[tokio::test]
async fn each_sslmode_encrypts_as_in_libpq() {
    let ca = Authority::new("ours");
    let postgres = serve(loopback(&ca), OPEN).await;
    let trusted = ca.trusted();
    for (settings, encrypted) in [
        ("sslmode=disable", "false"),
        ("sslmode=allow", "false"),
        ("", "true"),
        ("sslmode=prefer", "true"),
        ("sslmode=require", "true"),
        (&format!("sslmode=verify-ca {trusted}"), "true"),
        (&format!("sslmode=verify-full {trusted}"), "true"),
    ] {
        let target = target(&pairs(&postgres, settings));
        assert_eq!(ask(&target, ENCRYPTED).await, encrypted, "{settings}");
    }
}

#[tokio::test]
async fn allow_and_prefer_take_the_way_that_the_server_accepts() {
    let postgres = serve(
        loopback(&Authority::new("ours")),
        "hostssl all all all trust",
    )
    .await;
    let with = |mode| target(&pairs(&postgres, &format!("sslmode={mode}")));
    assert_eq!(ask(&with("allow"), ENCRYPTED).await, "true");
    assert_refused(&with("disable"), Config, "pg_hba.conf").await;

    set_rules(&postgres, "hostnossl all all all trust").await;
    assert_eq!(ask(&with("prefer"), ENCRYPTED).await, "false");
    assert_refused(&with("require"), Config, "pg_hba.conf").await;
}

#[tokio::test]
async fn a_wrong_ca_is_refused_in_every_mode_that_was_given_one() {
    let postgres = serve(loopback(&Authority::new("ours")), OPEN).await;
    for other in [Authority::new("theirs"), Authority::new("ours")] {
        for mode in ["prefer", "require", "verify-ca", "verify-full"] {
            let settings = format!("sslmode={mode} {}", other.trusted());
            assert_refused(&target(&pairs(&postgres, &settings)), Config, "sslrootcert").await;
        }
    }
    for settings in [
        "sslmode=verify-full",
        "sslrootcert=system",
        "sslrootcert=/nonexistent",
    ] {
        assert_refused(&target(&pairs(&postgres, settings)), Config, "sslrootcert").await;
    }
}

#[tokio::test]
async fn only_verify_full_refuses_a_wrong_host_name() {
    let ca = Authority::new("ours");
    let postgres = serve(loopback(&ca), OPEN).await;
    let with = |name, mode| named(&postgres, name, &format!("sslmode={mode} {}", ca.trusted()));
    assert_eq!(
        ask(&with("db.test", "verify-full"), ENCRYPTED).await,
        "true"
    );
    assert_eq!(
        ask(&with("other.test", "verify-ca"), ENCRYPTED).await,
        "true"
    );
    // "server" is the common name, which alternative names supersede.
    for name in ["other.test", "server"] {
        assert_refused(&with(name, "verify-full"), Config, "not valid for name").await;
    }
}

#[tokio::test]
async fn a_common_name_serves_when_there_is_no_alternative_name() {
    let ca = Authority::new("ours");
    let postgres = serve(ca.issue(subject("*.db.test", &[])), OPEN).await;
    let with = |name| {
        named(
            &postgres,
            name,
            &format!("sslmode=verify-full {}", ca.trusted()),
        )
    };
    assert_eq!(ask(&with("one.DB.test"), ENCRYPTED).await, "true");
    for name in ["db.test", "two.one.db.test", "one.other.test"] {
        assert_refused(&with(name), Config, "not valid for name").await;
    }
}

#[tokio::test]
async fn a_self_signed_certificate_can_be_its_own_root() {
    let ca = Authority::new("db.test");
    let postgres = serve(ca.own_identity(), OPEN).await;
    let with = |name| {
        named(
            &postgres,
            name,
            &format!("sslmode=verify-full {}", ca.trusted()),
        )
    };
    assert_eq!(ask(&with("db.test"), ENCRYPTED).await, "true");
    assert_refused(&with("other.test"), Config, "not valid for name").await;
}

#[tokio::test]
async fn an_expired_or_revoked_certificate_is_refused() {
    let ca = Authority::new("ours");
    let mut server = subject("server", &["127.0.0.1"]);
    server.serial_number = Some(7.into());
    let postgres = serve(ca.issue(server.clone()), OPEN).await;
    let with = |more: &str| target(&pairs(&postgres, &(ca.trusted() + more)));
    assert_eq!(ask(&with(&ca.revoking(8)), ENCRYPTED).await, "true");
    assert_refused(&with(&ca.revoking(7)), Config, "Revoked").await;

    server.not_after = date_time_ymd(2020, 1, 1);
    present(&postgres, ca.issue(server), OPEN).await;
    assert_refused(&with(""), Config, "expired").await;
}

#[tokio::test]
async fn a_server_without_tls_is_refused_when_tls_is_required() {
    let (ca, postgres) = (Authority::new("ours"), Postgres::start().await);
    for mode in ["require", "verify-ca", "verify-full"] {
        let target = target(&pairs(
            &postgres,
            &format!("sslmode={mode} {}", ca.trusted()),
        ));
        assert_refused(&target, Config, "does not offer TLS").await;
    }
    let by_variable = target_in(&pairs(&postgres, ""), &[("PGSSLMODE", "require")]);
    assert_refused(&by_variable, Config, "does not offer TLS").await;
    assert_eq!(
        ask(&target(&pairs(&postgres, "")), ENCRYPTED).await,
        "false"
    );
}

#[tokio::test]
async fn an_rsa_certificate_made_with_openssl_works_on_tls_1_2_and_1_3() {
    // Before OpenSSL 3.2 this makes a version 1 certificate.
    let script = "openssl req -new -newkey rsa:2048 -nodes -subj /CN=db -keyout key -out request \
        && openssl x509 -req -in request -signkey key -out certificate";
    let folder = scratch();
    let made = Output::of(Command::new("sh").args(["-c", script]).current_dir(&folder)).await;
    assert!(made.status.success(), "{made:?}");
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let (certificate, key) = (read("certificate"), read("key"));
    let postgres = serve(Identity { certificate, key }, OPEN).await;

    let version = "select version from pg_stat_ssl where pid = pg_backend_pid()";
    let required = target(&pairs(&postgres, "sslmode=require"));
    assert_eq!(ask(&required, version).await, "TLSv1.3");
    postgres.configure("ssl_max_protocol_version = 'TLSv1.2'");
    postgres.restart().await;
    assert_eq!(ask(&required, version).await, "TLSv1.2");
    let newest = target(&pairs(&postgres, "ssl_min_protocol_version=TLSv1.3"));
    assert_refused(&newest, Config, "ssl_min_protocol_version").await;
}

#[tokio::test]
async fn a_client_certificate_signs_in() {
    let (ca, postgres) = (Authority::new("ours"), Postgres::start().await);
    postgres.write_file("ca.crt", &ca.own_identity().certificate);
    postgres.configure("ssl_ca_file = 'ca.crt'");
    present(&postgres, loopback(&ca), "hostssl all all all cert").await;
    let with = |more: &str| target(&pairs(&postgres, &format!("sslmode=require {more}")));

    assert_refused(&with(""), Config, "client certificate").await;
    assert_refused(
        &with(&ca.client("someone")),
        Config,
        "authentication failed",
    )
    .await;
    assert_eq!(ask(&with(&ca.client("app")), "current_user").await, "app");

    // From the default place, which a pipeline's target does not look in.
    let home = scratch();
    fs::create_dir(home.path().join(".postgresql")).unwrap();
    for (parameter, name) in [("sslcert", "postgresql.crt"), ("sslkey", "postgresql.key")] {
        fs::copy(
            ca.file(parameter),
            home.path().join(".postgresql").join(name),
        )
        .unwrap();
    }
    let at_home = target_in(
        &pairs(&postgres, ""),
        &[("HOME", home.path().to_str().unwrap())],
    );
    assert_eq!(ask(&at_home, "current_user").await, "app");
    let key = home.path().join(".postgresql/postgresql.key");
    assert!(at_home.credential_files().contains(&key));

    let by_name = pairs(&postgres, "sslcert=sslcert sslkey=sslkey");
    let foreign = Target::foreign_with(&by_name, |name| Ok(ca.file(name.to_str().unwrap())));
    assert_eq!(ask(&foreign.unwrap(), "current_user").await, "app");
}

#[tokio::test]
async fn scram_binds_to_the_channel_and_can_insist_on_it() {
    let rules = "host all app all scram-sha-256\nhost all postgres all trust";
    let postgres = serve(loopback(&Authority::new("ours")), rules).await;
    postgres.sql("alter role app password 'tiger'").await;
    let with = |more: &str| target(&pairs(&postgres, &format!("password=tiger {more}")));
    for binding in ["disable", "prefer", "require"] {
        let target = with(&format!("channel_binding={binding}"));
        assert_eq!(ask(&target, "current_user").await, "app");
    }
    for unbound in ["sslmode=disable", "user=postgres"] {
        let target = with(&format!("channel_binding=require {unbound}"));
        assert_refused(&target, Config, "channel binding").await;
    }

    // The hash follows the certificate's signature.
    let ca = Authority::with_key(
        "ours",
        KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap(),
    );
    present(&postgres, loopback(&ca), rules).await;
    assert_eq!(
        ask(&with("channel_binding=require"), "current_user").await,
        "app"
    );
}

/// Ends TLS with a certificate of its own and opens TLS to the server, as a load balancer may.
/// A client that asks for no TLS is passed through. Returns the port.
async fn terminate_tls(to_port: u16, ca: &Authority) -> u16 {
    let certificate = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    let own = loopback(ca);
    let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
    let front = ServerConfig::builder_with_provider(CRYPTO.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate(&own.certificate)], key);
    let front = TlsAcceptor::from(Arc::new(front.unwrap()));
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(certificate(&ca.own_identity().certificate))
        .unwrap();
    let back = rustls::ClientConfig::builder_with_provider(CRYPTO.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let back = TlsConnector::from(Arc::new(back));

    let pass = move |mut client: TcpStream| {
        let (front, back) = (front.clone(), back.clone());
        async move {
            const SSL_REQUEST: u64 = (8 << 32) | 80877103;
            let mut server = TcpStream::connect(("127.0.0.1", to_port)).await?;
            let opening = client.read_u64().await?;
            server.write_u64(opening).await?;
            if opening != SSL_REQUEST {
                return io::copy_bidirectional(&mut client, &mut server).await;
            }
            client.write_u8(server.read_u8().await?).await?;
            let mut server = back.connect("db.test".try_into().unwrap(), server).await?;
            io::copy_bidirectional(&mut front.accept(client).await?, &mut server).await
        }
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(pass(client));
        }
    });
    port
}

#[tokio::test]
async fn a_failed_channel_binding_is_not_retried_without_tls() {
    let ca = Authority::new("ours");
    let postgres = serve(loopback(&ca), "host all all all scram-sha-256").await;
    postgres.sql("alter role app password 'tiger'").await;
    let port = terminate_tls(postgres.port, &ca).await;
    let with = |more| {
        target(&pairs(
            &postgres,
            &format!("port={port} password=tiger {more}"),
        ))
    };
    assert_refused(&with(""), Config, "channel binding check failed").await;
    assert_eq!(
        ask(&with("channel_binding=disable"), ENCRYPTED).await,
        "true"
    );
}

#[tokio::test]
async fn direct_tls_works_from_postgresql_17_on() {
    let postgres = serve(loopback(&Authority::new("ours")), OPEN).await;
    let direct = target(&pairs(&postgres, "sslmode=require sslnegotiation=direct"));
    match postgres.major_version() {
        17.. => assert_eq!(ask(&direct, ENCRYPTED).await, "true"),
        _ => assert!(direct.connect("test").await.is_err()),
    }
}

use super::{Home, succeed, the_readme_works};

#[tokio::test]
#[ignore = "needs the packages: make test-dist"]
async fn the_checksums_cover_all_three_packages() {
    let home = Home::new();
    let said = succeed(home.command("sha256sum").args(["--check", "SHA256SUMS"])).await;
    for suffix in [".tar.gz", ".deb", ".whl"] {
        assert!(said.contains(&format!("{suffix}: OK")), "{said}");
    }
}

#[tokio::test]
#[ignore = "needs the packages: make test-dist"]
async fn the_tarball_delivers_the_readmes_event() {
    let home = Home::new();
    succeed(home.command("mkdir").arg(".local")).await;
    let mut tar = home.command("tar");
    tar.args(["--strip-components=1", "-C", ".local", "-xzf"]);
    succeed(tar.arg(home.package(".tar.gz"))).await;

    the_readme_works(|| home.pg_tide(".local")).await;
    let share = home.path().join(".local/share");
    assert!(share.join("man/man1/pg-tide-stream.1").exists());
    let licences = std::fs::read_to_string(share.join("doc/pg-tide/THIRD-PARTY-LICENSES")).unwrap();
    for library in ["/librdkafka/LICENSE", "/openssl/LICENSE", "tokio/LICENSE"] {
        assert!(licences.contains(library), "no {library}");
    }
}

//! Finds the programs that `scripts/install-tools` installs.

use std::{env, path::PathBuf};

use nix::unistd::Uid;

/// The same folder as in `scripts/cache.sh`.
pub fn cache() -> PathBuf {
    if let Some(folder) = env::var_os("PG_TIDE_CACHE") {
        return folder.into();
    }
    if Uid::effective().is_root() {
        return "/var/cache/pg-tide".into();
    }
    let caches = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let caches = caches.unwrap_or_else(|| env::home_dir().unwrap().join(".cache"));
    caches.join("pg-tide")
}

pub fn tool(name: &str) -> PathBuf {
    let path = cache().join("bin").join(name);
    assert!(path.exists(), "{name} is missing: `make test` installs it");
    path
}

pub fn tested_version() -> String {
    env::var("PG_TIDE_TEST_POSTGRES").unwrap_or("default".into())
}

/// A program of the PostgreSQL under test.
pub fn postgres_tool(name: &str) -> PathBuf {
    postgres_tool_of(&tested_version(), name)
}

pub fn postgres_tool_of(version: &str, name: &str) -> PathBuf {
    let path = |version: &str, name| cache().join(format!("postgres/{version}/bin/{name}"));
    assert!(
        path(version, "postgres").exists(),
        "PostgreSQL ({version}) is missing: `make test` installs it"
    );
    // Some builds come without client programs.
    let candidates = [path(version, name), path("default", name)];
    let found = candidates.into_iter().find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is missing: `make test` installs it"))
}

//! Installs and upgrades the `tide` schema from the migrations built into the binary.

use include_dir::{Dir, include_dir};

use super::{Connection, quote_ident, quote_literal};
use crate::error::{Error, Result};

static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql/migrations");
const FINISH: &str = include_str!("../../sql/finish.sql");

/// The lock's key is "pg-tide!" in ASCII.
const BEGIN: &str = "BEGIN;
SET LOCAL search_path = pg_catalog;
DO $$ BEGIN PERFORM pg_advisory_xact_lock(x'70672d7469646521'::bigint); END $$;
";

const CREATE_SCHEMA: &str = "CREATE SCHEMA tide;\n";

const CREATE_HISTORY: &str = "CREATE TABLE tide.migrations (
    version int PRIMARY KEY,
    name text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
);
";

const INSPECT: &str = "
    select pg_get_userbyid(n.nspowner)::text, current_user::text, pg_has_role(n.nspowner, 'usage'),
           not exists (select from pg_depend
                       where refclassid = 'pg_namespace'::regclass and refobjid = n.oid
                         and deptype = 'n'),
           (select count(*) = 3 from pg_class c join pg_attribute a on a.attrelid = c.oid
            where c.relnamespace = n.oid and c.relname = 'migrations'
              and (a.attname, a.atttypid::regtype::text) in
                  (('version', 'integer'), ('name', 'text'),
                   ('applied_at', 'timestamp with time zone')))
    from pg_namespace n where n.nspname = 'tide'";

struct Migration {
    version: i32,
    name: &'static str,
    sql: &'static str,
}

impl Migration {
    fn script(&self) -> String {
        let Self { version, name, sql } = self;
        let literal = quote_literal(name);
        format!(
            "\n-- {name}\n\n{sql}\n\
             INSERT INTO tide.migrations (version, name) VALUES ({version}, {literal});\n"
        )
    }
}

fn migrations() -> Vec<Migration> {
    let read = |file: &'static include_dir::File| {
        let name = file.path().to_str()?.strip_suffix(".sql")?;
        Some(Migration {
            version: name.split_once('_')?.0.parse().ok()?,
            name,
            sql: file.contents_utf8()?,
        })
    };
    let mut all: Vec<_> = MIGRATIONS.files().filter_map(read).collect();
    all.sort_by_key(|migration| migration.version);
    all
}

enum Schema {
    Absent,
    /// Made ahead by an administrator, for a role that may not create schemas.
    Empty {
        owner: String,
    },
    Ours {
        owner: String,
        missing: Vec<Migration>,
    },
}

/// Fails for a schema that this role or this version must leave alone.
async fn inspect(connection: &Connection) -> Result<Schema> {
    let Some(row) = connection.rows(INSPECT, &[]).await?.pop() else {
        return Ok(Schema::Absent);
    };
    let (owner, user): (String, String) = (row.get(0), row.get(1));
    let (is_member, is_empty, is_ours): (bool, bool, bool) = (row.get(2), row.get(3), row.get(4));
    if !is_empty && !is_ours {
        return Err(Error::config(
            "the schema \"tide\" holds objects that pg-tide did not install",
            "use another database, or move them away: ALTER SCHEMA tide RENAME TO tide_old;",
        ));
    }
    if !is_member {
        let (owner, user) = (quote_ident(&owner), quote_ident(&user));
        return Err(Error::config(
            format!(
                "the schema \"tide\" belongs to role {owner}, and {user} is not a member of it"
            ),
            format!("connect as {owner}, or: GRANT {owner} TO {user};"),
        ));
    }
    if is_empty {
        return Ok(Schema::Empty { owner });
    }
    let mut missing = migrations();
    let history = "select version, name from tide.migrations order by version";
    for row in connection.rows(history, &[]).await? {
        let (version, name): (i32, &str) = (row.get(0), row.get(1));
        let Some(index) = missing.iter().position(|known| known.version == version) else {
            return Err(Error::config(
                format!(
                    "the schema \"tide\" is newer than this pg-tide: it has migration {name:?}"
                ),
                "upgrade pg-tide",
            ));
        };
        missing.remove(index);
    }
    Ok(Schema::Ours { owner, missing })
}

/// Applies the migrations that the database lacks, all or none, and returns their names.
pub async fn install(connection: &Connection) -> Result<Vec<String>> {
    // An upgrade may rewrite a table, or wait for another installer.
    let connection = connection.with_deadline(None);
    let outcome = apply(&connection).await;
    let end = if outcome.is_ok() {
        "COMMIT"
    } else {
        "ROLLBACK"
    };
    let ended = connection.batch(end).await;
    outcome.and_then(|applied| ended.map(|()| applied))
}

async fn apply(connection: &Connection) -> Result<Vec<String>> {
    connection.batch(BEGIN).await?;
    // Whoever upgrades, the functions must run with the owner's rights and no greater.
    let become_owner = |owner: &str| format!("SET LOCAL ROLE {};", quote_ident(owner));
    let (opening, missing) = match inspect(connection).await? {
        Schema::Absent => (format!("{CREATE_SCHEMA}{CREATE_HISTORY}"), migrations()),
        Schema::Empty { owner } => (become_owner(&owner) + CREATE_HISTORY, migrations()),
        Schema::Ours { missing, .. } if missing.is_empty() => return Ok(Vec::new()),
        Schema::Ours { owner, missing } => (become_owner(&owner), missing),
    };
    let opened = connection.batch(&opening).await;
    opened.map_err(|error| error.context("cannot set up the schema \"tide\""))?;
    for migration in &missing {
        let applied = connection.batch(&migration.script()).await;
        applied.map_err(|error| error.context(format_args!("migration {}", migration.name)))?;
    }
    connection.batch(FINISH).await?;
    Ok(missing.iter().map(|done| done.name.into()).collect())
}

/// What [`install`] does to a fresh database, for psql or a migration tool.
pub fn script() -> String {
    let steps: String = migrations().iter().map(Migration::script).collect();
    format!("{BEGIN}\n{CREATE_SCHEMA}{CREATE_HISTORY}{steps}\n{FINISH}\nCOMMIT;\n")
}

/// Fails unless the schema is the one that this version installs, and this role may run it.
pub async fn check(connection: &Connection) -> Result<()> {
    match inspect(connection).await? {
        Schema::Absent | Schema::Empty { .. } => Err(Error::config(
            "pg-tide is not installed in this database",
            "run `pg-tide init`",
        )),
        Schema::Ours { missing, .. } => match missing.first() {
            None => Ok(()),
            Some(Migration { name, .. }) => Err(Error::config(
                format!(
                    "the schema \"tide\" is older than this pg-tide: it lacks migration {name}"
                ),
                "run `pg-tide init` to upgrade it",
            )),
        },
    }
}

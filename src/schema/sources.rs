//! The files under `sql/`, as migrations and as definitions in an order that can be applied.

use include_dir::{Dir, File, include_dir};

static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql");

/// Its functions apply all the others.
const TOOLS: &str = "install/definitions.sql";

pub struct Migration {
    pub version: u32,
    pub name: &'static str,
    pub sql: &'static str,
}

/// A view, a trigger, or a function or procedure with its overloads.
pub struct Definition {
    pub kind: &'static str,
    /// Without the schema. A trigger's is its table's, a space, and its own.
    pub name: String,
    pub sql: String,
    pub is_tool: bool,
}

fn files(folder: &'static Dir) -> Vec<(&'static str, &'static str)> {
    let read = |file: &'static File| Some((file.path().to_str()?, file.contents_utf8()?));
    let mut files: Vec<_> = folder.files().filter_map(read).collect();
    files.retain(|(path, _)| path.ends_with(".sql"));
    files.sort();
    files
}

pub fn migrations() -> Vec<Migration> {
    let read = |(path, sql): (&'static str, _)| {
        let name = path.strip_prefix("migrations/")?.strip_suffix(".sql")?;
        let version = name.split_once('_')?.0.parse().ok()?;
        Some(Migration { version, name, sql })
    };
    SQL.dirs().flat_map(files).filter_map(read).collect()
}

/// The tables and sequences that the migrations make.
pub fn tables() -> Vec<&'static str> {
    let made = |line: &'static str| {
        let (what, name) = line.strip_prefix("CREATE ")?.split_once(" tide.")?;
        matches!(what, "TABLE" | "UNLOGGED TABLE" | "SEQUENCE").then(|| word(name))
    };
    let migrations = migrations();
    let lines = migrations
        .iter()
        .flat_map(|migration| migration.sql.lines());
    lines.filter_map(made).collect()
}

pub fn definitions() -> Vec<Definition> {
    let is_subject = |name: &str| !matches!(name, "migrations" | "script" | "pgtrickle");
    read(is_subject, "tide.")
}

/// Those of the optional schema, whose names begin with it.
pub fn pgtrickle() -> Vec<Definition> {
    let mut definitions = read(|name| name == "pgtrickle", "pgtrickle.");
    for definition in &mut definitions {
        definition.name.insert_str(0, "pgtrickle.");
    }
    definitions
}

/// `schema` ends with its dot.
fn read(takes_folder: fn(&str) -> bool, schema: &str) -> Vec<Definition> {
    let is_taken = |dir: &&Dir| dir.path().to_str().is_some_and(takes_folder);
    let mut all: Vec<Definition> = Vec::new();
    for (path, text) in SQL.dirs().filter(is_taken).flat_map(files) {
        for sql in statements(text) {
            let (kind, name) = identify(&sql, schema);
            match all
                .iter_mut()
                .find(|it| (it.kind, &it.name) == (kind, &name))
            {
                Some(overloaded) => overloaded.sql += &format!("\n\n{sql}"),
                None => all.push(Definition {
                    kind,
                    name,
                    sql,
                    is_tool: path == TOOLS,
                }),
            }
        }
    }
    all.sort_by(|a, b| (!a.is_tool, a.kind, &a.name).cmp(&(!b.is_tool, b.kind, &b.name)));
    let mut ordered = Vec::new();
    while !all.is_empty() {
        place(all.remove(0), schema, &mut all, &mut ordered);
    }
    ordered
}

/// Puts a definition after those that PostgreSQL looks up when it is made. A body in `$$` quotes is
/// read only when it runs.
fn place(
    definition: Definition,
    schema: &str,
    waiting: &mut Vec<Definition>,
    ordered: &mut Vec<Definition>,
) {
    for bound in definition.sql.split("$$").step_by(2) {
        for name in bound.split(schema).skip(1).map(word) {
            while let Some(index) = waiting.iter().position(|other| other.name == name) {
                place(waiting.remove(index), schema, waiting, ordered);
            }
        }
    }
    ordered.push(definition);
}

/// Each begins with `CREATE` at the start of a line. Comments there are left out.
fn statements(text: &str) -> Vec<String> {
    let mut statements: Vec<Vec<&str>> = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with("--")) {
        match statements.last_mut() {
            Some(lines) if !line.starts_with("CREATE ") => lines.push(line),
            _ if line.is_empty() => {}
            _ => statements.push(vec![line]),
        }
    }
    let joined = statements.iter().map(|lines| lines.join("\n"));
    joined.map(|sql| sql.trim_end().to_owned()).collect()
}

fn identify(sql: &str, schema: &str) -> (&'static str, String) {
    let (opening, rest) = sql.split_once(&format!(" {schema}")).unwrap_or((sql, ""));
    let name = word(rest);
    match opening.split_once("TRIGGER ") {
        Some((_, trigger)) => ("trigger", format!("{name} {}", word(trigger))),
        None if opening.ends_with("VIEW") => ("view", name.into()),
        None => ("function", name.into()),
    }
}

fn word(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    &text[..end.unwrap_or(text.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFINING: [&str; 6] = [
        "CREATE OR REPLACE PROCEDURE tide.",
        "CREATE OR REPLACE FUNCTION tide.",
        "CREATE OR REPLACE AGGREGATE tide.",
        "CREATE OR REPLACE VIEW tide.",
        "CREATE TRIGGER ",
        "CREATE CONSTRAINT TRIGGER ",
    ];

    #[test]
    fn subjects_hold_only_definitions_and_each_stands_once() {
        let mut seen = std::collections::BTreeSet::new();
        let all = definitions().into_iter().chain(pgtrickle());
        for statement in all.flat_map(|it| statements(&it.sql)) {
            let in_tide = statement.replacen(" pgtrickle.", " tide.", 1);
            assert!(
                DEFINING.iter().any(|start| in_tide.starts_with(start)),
                "{statement}"
            );
            let signature = statement.split(')').next().unwrap().to_owned();
            assert!(seen.insert(signature), "twice: {statement}");
        }
    }

    #[test]
    fn migrations_hold_no_definition_and_have_numbers_of_their_own() {
        let migrations = migrations();
        let in_folder = SQL.get_dir("migrations").unwrap().files().count();
        assert_eq!(migrations.len(), in_folder);
        assert!(migrations.is_sorted_by(|a, b| a.version < b.version));
        for line in migrations.iter().flat_map(|it| it.sql.lines()) {
            let defines = ["FUNCTION", "VIEW", "TRIGGER"].map(|kind| line.contains(kind));
            assert!(
                !line.starts_with("CREATE") || defines == [false; 3],
                "{line}"
            );
        }
    }
}

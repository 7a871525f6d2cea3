//! Users' text inside SQL, for the statements that take no parameters.

pub fn quote_ident(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Text with a backslash takes the `E''` form, which means the same whatever
/// `standard_conforming_strings` is. Replication commands do not know that form.
pub fn quote_literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    match quoted.contains('\\') {
        true => format!("E'{}'", quoted.replace('\\', "\\\\")),
        false => format!("'{quoted}'"),
    }
}

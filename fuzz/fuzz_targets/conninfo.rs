//! A connection string is refused, or read as settings that mean the same when written out.

#![no_main]

use libfuzzer_sys::fuzz_target;
use pg_tide::pg::{Target, conninfo};

fuzz_target!(|text: &str| {
    for text in [text.to_owned(), format!("postgres://{text}")] {
        let Ok(params) = conninfo::parse(&text) else {
            continue;
        };
        let quoted = params.iter().map(|(key, value)| {
            let value = value.replace('\\', r"\\").replace('\'', r"\'");
            format!("{key}='{value}' ")
        });
        let written: String = quoted.collect();
        assert_eq!(conninfo::parse(&written).ok(), Some(params));
        // It only checks the settings; nothing connects.
        if let Ok(target) = Target::foreign(&text) {
            assert!(!target.describe().is_empty());
        }
    }
});

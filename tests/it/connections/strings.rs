use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pg_tide::{
    error::Fault::Config,
    pg::{
        Target,
        conninfo::{KEYS, Params, parse},
    },
};
use proptest::{prelude::*, test_runner::RngSeed};

use super::{assert_error, environment};

fn resolve(text: &str) -> pg_tide::error::Result<Target> {
    Target::resolve_in(Some(text), None, environment(&[("PGHOST", "default")]))
}

#[test]
fn urls_and_pairs_mean_the_same() {
    for (url, pairs) in [
        ("postgres://", ""),
        (
            "postgresql://u:p@h:1/d\n",
            "user=u password=p host=h port=1 dbname=d",
        ),
        (
            "postgres://[::1]:1,b,c:3/d",
            "host=::1,b,c port=1,,3 dbname=d",
        ),
        ("postgres://%2Frun/d%20e", "host = /run dbname='d e'"),
        ("postgres://u:p@s?s:+@h", "user=u password=p@s?s:+ host=h"),
        ("postgres://h?user=a@b", "host=h user=a@b"),
        (
            "postgres://h/d?dbname=e&ssl=true",
            "host=h dbname=e sslmode=require",
        ),
        (
            "postgres://h?password=a%27%5C=",
            r"host=h password='a\'\\='",
        ),
    ] {
        assert_eq!(parse(url).unwrap(), parse(pairs).unwrap(), "{url}");
    }
    let target = resolve("postgres://u:tiger@[::1]:1,b/d").unwrap();
    assert_eq!(format!("{target:?}"), "Target(u@[::1]:1,b:5432/d)");
}

#[test]
fn a_bad_string_is_refused_with_its_fix() {
    for (text, words) in [
        ("mysql://h/d?a=b", "neither a postgres:// URL"),
        ("shop", "neither a postgres:// URL"),
        ("host='h", "quote is not closed"),
        ("sslmod=require", "did you mean sslmode?"),
        (
            "postgres://h/d?schema=public",
            "unknown parameter \"schema\"",
        ),
        ("postgres://h/d?sslmode", "has no ="),
        ("postgres://u:100%@h", "two hexadecimal digits"),
        ("postgres://u:%00@h", "NUL"),
        ("postgres://u:1/2@h", "percent-encoded"),
        ("postgres://[::1", "IPv6"),
        ("port=70000", "from 1 to 65535"),
        ("host=a,b port=1,2,3", "one for each host"),
        ("hostaddr=name", "an IP address"),
        ("sslmode=required", "one of disable, allow"),
        ("sslmode=verify-ca", "verify-full"),
        ("sslmode=require sslrootcert=system", "verify-full"),
        ("sslnegotiation=direct", "require or stronger"),
        ("gssencmode=require", "one of disable, prefer"),
        ("target_session_attrs=standby", "primary"),
        ("require_auth=md5,!none", "require_auth"),
        ("connect_timeout=soon", "a whole number"),
    ] {
        assert_error(resolve(text), Config, words);
    }
}

fn any_params() -> impl Strategy<Value = Params> {
    let key = prop::sample::select(KEYS).prop_map(|(key, _)| key);
    prop::collection::btree_map(key, "[ '\\\\=&%@/?:,a-cé\n\u{a0}]{0,8}", 0..6)
}

/// Pieces of both syntaxes, in any order.
const NOISE: &str =
    "(postgres://|host=|port=|require_auth=|%[0-9a-f]?|[ '\\\\=&@/?:,!1é\\[\\]]){0,12}";

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_values_survive_both_forms(params in any_params()) {
        let (mut pairs, mut url) = (String::new(), String::from("postgres://?"));
        for (key, value) in &params {
            pairs += &format!("{key} = '{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
            url += &format!("{key}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC));
        }
        prop_assert_eq!(&parse(&pairs).unwrap(), &params);
        prop_assert_eq!(&parse(&url).unwrap(), &params);
    }

    #[test]
    fn noise_is_taken_or_refused_with_a_fix(text in NOISE) {
        if let Err(error) = resolve(&text) {
            prop_assert!(error.fault() == Config && error.fix().is_some());
        }
    }

    #[test]
    fn a_password_that_was_not_escaped_is_never_shown(
        password in "(tiger|[0-9 '=&@/?:,%#\\[]){1,7}",
    ) {
        for text in [
            format!("postgres://u:{password}@h/d"),
            format!("postgres://u:{password}@h"),
            format!("postgres://u@h/d?password={password}"),
            format!("user=u password={password} host=h"),
        ] {
            let shown = format!("{:?}", resolve(&text));
            prop_assert!(!shown.contains("tiger"), "{text} gave {shown}");
        }
    }
}

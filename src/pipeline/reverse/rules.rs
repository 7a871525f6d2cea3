//! The config keys that every source has.

use crate::{
    backend::Settings,
    error::{Error, Result},
    format::decode::{Bodies, Rules},
};

pub fn read(settings: &mut Settings) -> Result<Rules> {
    let mut name = |key| Ok::<_, Error>(settings.text(key)?.filter(|name| !name.is_empty()));
    let rules = Rules {
        id_field: name("id_field")?,
        id_header: name("id_header")?,
        type_field: name("type_field")?,
        type_header: name("type_header")?,
        key_field: name("key_field")?,
        id_prefix: name("id_prefix")?.unwrap_or_default(),
        unwrap: settings.flag("unwrap")?,
        bodies: settings.choice("body", Bodies::NAMES)?.unwrap_or_default(),
    };
    if rules.bodies == Bodies::Bytes && (rules.names_a_field() || rules.unwrap == Some(true)) {
        return Err(Error::config(
            "with \"body\": \"bytes\" no body is read, so it has no fields and cannot be unwrapped",
            "use id_header and type_header instead, or \"body\": \"any\"",
        ));
    }
    Ok(rules)
}

//! What a reverse pipeline's config says about its messages.

#[derive(Debug, Clone, Default)]
pub struct Rules {
    pub id_field: Option<String>,
    pub id_header: Option<String>,
    pub type_field: Option<String>,
    pub type_header: Option<String>,
    pub key_field: Option<String>,
    pub id_prefix: String,
    /// Unless it is said, only the wrapping of Debezium's outbox router is taken off.
    pub unwrap: Option<bool>,
    pub bodies: Bodies,
}

impl Rules {
    pub fn names_a_field(&self) -> bool {
        self.id_field.is_some() || self.type_field.is_some() || self.key_field.is_some()
    }
}

/// Which bodies are stored, and as what.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Bodies {
    #[default]
    Json,
    /// JSON as JSON, and all else as bytes.
    Any,
    /// All as bytes, unread.
    Bytes,
}

impl Bodies {
    pub const NAMES: &[(&str, Self)] = &[
        ("json", Self::Json),
        ("any", Self::Any),
        ("bytes", Self::Bytes),
    ];
}

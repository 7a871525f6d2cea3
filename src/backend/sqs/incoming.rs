//! An SQS message, as the decoder takes it.

use aws_sdk_sqs::types::{Message, MessageSystemAttributeName as System};

use super::wire;
use crate::format::{Incoming, Sender, exact};

/// The attributes of SQS's own that a poll asks for.
pub const SYSTEM_ATTRIBUTES: System = System::All;

pub fn incoming(message: Message, queue_url: &str) -> Incoming {
    let mut system = message.attributes.unwrap_or_default();
    let key = system.remove(&System::MessageGroupId).map(exact::string);
    let mut attributes = message.message_attributes.unwrap_or_default();
    let body = wire::read_body(message.body.unwrap_or_default(), &mut attributes);
    // The approximate ones count deliveries.
    let lasting = system
        .iter()
        .filter(|(name, _)| !name.as_str().starts_with("Approximate"));
    let lasting = lasting.map(|(name, value)| (format!("sqs_{}", name.as_str()), &**value));
    let types = attributes
        .iter()
        .filter(|(_, value)| value.data_type != "String");
    let types = types.map(|(name, value)| (format!("sqs_Type.{name}"), &*value.data_type));
    let property =
        |(name, value): (String, &str)| (exact::string(name).into(), exact::string(value));
    Incoming {
        properties: lasting.chain(types).map(property).collect(),
        body: body.into(),
        headers: wire::unpack(attributes),
        key,
        fallback_id: message.message_id,
        source: queue_url.into(),
        sender: Sender::Broker,
    }
}

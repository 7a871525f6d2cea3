"""confluent_avro.py BROKERS TOPIC: prints orders as Confluent's serializer writes them, then reads them back from the topic."""

import json
import sys

from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

FIELDS = {"n": "long", "note": "string", "total": "double", "blob": "bytes"}
SCHEMA = {"type": "record", "name": "Order", "fields": [{"name": n, "type": t} for n, t in FIELDS.items()]}
ORDERS = [
    {"n": 0, "note": "", "total": 0.0, "blob": b""},
    {"n": -(2**62), "note": "Zoë 😀", "total": 12.5, "blob": bytes(range(256))},
    {"n": 3, "note": "above the size of a frame", "total": -1e300, "blob": bytes(range(256)) * 400},
    None,
]

brokers, topic = sys.argv[1:]
registry = SchemaRegistryClient.new_client({"url": "mock://orders"})
context = SerializationContext(topic, MessageField.VALUE)
serialize, deserialize = AvroSerializer(registry, json.dumps(SCHEMA)), AvroDeserializer(registry)
bodies = [serialize(order, context) for order in ORDERS]
print(json.dumps([body and body.hex() for body in bodies]), flush=True)

consumer = Consumer({"bootstrap.servers": brokers, "group.id": "avro", "enable.auto.commit": False})
consumer.assign([TopicPartition(topic, 0, 0)])
for order in ORDERS:
    record = consumer.poll(80)
    assert record.error() is None, record.error()
    assert dict(record.headers())["content-type"] == b"avro/binary"
    assert deserialize(record.value(), context) == order

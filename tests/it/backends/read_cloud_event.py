"""Prints what the cloudevents library makes of a message: BINDING HEADERS-AS-JSON BODY."""

import json
import sys

from cloudevents.core.bindings import http, kafka


def main(binding: str, headers_json: str, body: str) -> None:
    headers: dict[str, str] = json.loads(headers_json)
    if binding == "kafka":
        encoded = {name: value.encode() for name, value in headers.items()}
        event = kafka.from_kafka_event(kafka.KafkaMessage(encoded, None, body.encode()))
    else:
        event = http.from_http_event(http.HTTPMessage(headers, body.encode()))
    print(json.dumps({**event.get_attributes(), "data": event.get_data()}, default=str))


if __name__ == "__main__":
    main(*sys.argv[1:])

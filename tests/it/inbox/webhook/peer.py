"""Signs and verifies with independent libraries: SECRET sign BODY, or SECRET verify BODY HEADERS."""

import base64
import hmac
import json
import sys
import time
from datetime import UTC, datetime

from standardwebhooks import Webhook

secret, action, body = sys.argv[1:4]
digest = hmac.digest(secret.encode(), body.encode(), "sha256")


def sign():
    # It takes seconds to load, and verifying does not need it.
    from stripe import WebhookSignature

    signed = {
        "github": [
            ("X-Hub-Signature-256", f"sha256={digest.hex()}"),
            ("X-GitHub-Delivery", "delivery_1"),
            ("X-GitHub-Event", "push"),
        ],
        "hmac-sha256": [
            ("X-Signature", base64.b64encode(digest).decode()),
            ("Idempotency-Key", "key_1"),
        ],
    }
    for prefix, age in [("", 0), ("stale ", 3600)]:
        at = int(time.time()) - age
        standard = Webhook(secret).sign("msg_1", datetime.fromtimestamp(at, UTC), body)
        signed[f"{prefix}standard"] = [
            ("webhook-id", "msg_1"),
            ("webhook-timestamp", str(at)),
            ("webhook-signature", standard),
        ]
        stripe = WebhookSignature._compute_signature(f"{at}.{body}", secret)
        header = f"t={at},v1={stripe},v0=00"
        WebhookSignature.verify_header(body, header, secret)
        signed[f"{prefix}stripe"] = [("Stripe-Signature", header)]
    print(json.dumps(signed))


def verify(headers):
    Webhook(secret).verify(body, headers)
    print("standard")
    if headers.get("x-pg-tide-signature") == f"sha256={digest.hex()}":
        print("pg_tide")


if action == "sign":
    sign()
else:
    verify(json.loads(sys.argv[4]))

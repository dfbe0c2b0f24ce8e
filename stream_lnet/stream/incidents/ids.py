"""The id of an alert."""

import hashlib
import json

ID_BYTES = 8  # short enough to read out; a clash needs billions of alerts


def alert_id(network: str, kind: str, change_time: float, detected_time: float, *subject: str) -> str:
    """Name an incident by its first message, so that every run over the same events gives the same id.

    Below network scope several can begin together, and ``subject`` is the scope and what it is about.
    """
    key = json.dumps([network, kind, float(change_time), float(detected_time), *subject])
    return f"{kind}-{hashlib.blake2b(key.encode(), digest_size=ID_BYTES).hexdigest()}"

"""Posting alerts to a URL. The URL may hold a secret, so only its host is ever cited."""

import logging
import time

import httpx

from stream_lnet.errors import InputError, StreamLnetError
from stream_lnet.messages.alerts import Alert

log = logging.getLogger(__name__)
logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each URL in full

TIMEOUT_SECONDS = 10.0
FIRST_WAIT_SECONDS = 0.5  # doubles after each failure
LONGEST_WAIT_SECONDS = 60.0
_WORTH_RETRYING = {408, 425, 429}  # and every 5xx


class Webhook:
    """Delivers each alert at least once, or raises: an alert is never skipped."""

    def __init__(self, url: str, retries: int) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host:
            raise InputError("the webhook must be a URL that starts with http:// or https://")
        self._retries = retries

    def post(self, alert: Alert) -> None:
        """Send the alert as JSON. Its Idempotency-Key is the same on every try, so a receiver can drop repeats."""
        headers = {"Content-Type": "application/json", "Idempotency-Key": f"{alert.id}-{alert.revision}"}
        backoff = FIRST_WAIT_SECONDS
        for retries_left in range(self._retries, -1, -1):
            wait = backoff
            try:
                answer = httpx.post(
                    self._url, content=alert.model_dump_json(), headers=headers, timeout=TIMEOUT_SECONDS
                )
            except httpx.HTTPError as error:
                cause = f"failed with {type(error).__name__}"
            else:
                if answer.is_success:
                    return
                cause = f"answered {answer.status_code}"
                if not answer.is_server_error and answer.status_code not in _WORTH_RETRYING:
                    break
                if (asked := answer.headers.get("Retry-After", "")).isdecimal():
                    wait = min(float(asked), LONGEST_WAIT_SECONDS)
            if retries_left:
                log.warning(f"The webhook at {self._url.host} {cause}; trying again in {wait:g} s.")
                time.sleep(wait)
                backoff = min(2 * backoff, LONGEST_WAIT_SECONDS)
        raise StreamLnetError(
            f"alert {alert.id} was not delivered: the webhook at {self._url.host} {cause}. "
            "A subscriber with a --name starts with this alert next time"
        )

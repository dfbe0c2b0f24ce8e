"""``stream-lnet alerts``: subscribe to the service's alerts."""

import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

from stream_lnet.cli.broker_options import BrokerFlags, OutputPrefix, read_secret
from stream_lnet.cli.options import Json, flag
from stream_lnet.cli.signals import on_signals


def alerts(
    broker: BrokerFlags,
    output_prefix: OutputPrefix = "",
    as_json: Json = False,
    from_beginning: Annotated[bool, flag("Start with the oldest alert kept, not with the next to come.")] = False,
    stop_at_end: Annotated[bool, flag("Exit after the alerts that are there now.")] = False,
    new_only: Annotated[bool, flag("Hide what the calendar foresaw, and returns to a known regime.")] = False,
    name: Annotated[str | None, flag("Go on where the subscriber of this name left off.", "WHO")] = None,
    webhook: Annotated[str | None, flag("Also post each alert to this address, as JSON.", "URL", "Webhook")] = None,
    webhook_file: Annotated[
        Path | None, flag("For a secret address: read it from a file, or set STREAM_LNET_WEBHOOK.", "FILE", "Webhook")
    ] = None,
    webhook_retries: Annotated[int, flag("Tries after the first, before exiting.", "N", "Webhook", min=0)] = 12,
) -> None:
    """Print the alerts that `run` publishes for a topic, and post them to a webhook.

    Examples:
      stream-lnet alerts --brokers localhost:9092 --topic edges
      stream-lnet alerts --brokers localhost:9092 --topic edges --json --from-beginning --stop-at-end
      stream-lnet alerts --brokers localhost:9092 --topic edges --name pager --new-only --webhook-file hook.txt
    """
    with on_signals(sys.exit, signal.SIGTERM):
        from stream_lnet.cli.service_log import service_log
        from stream_lnet.cli.terminal import print_alert
        from stream_lnet.kafka.subscriber import read_alerts
        from stream_lnet.kafka.topics import Topics
        from stream_lnet.kafka.webhook import Webhook

        connection, topic = broker.destination()
        url = read_secret("--webhook-file", webhook_file) or webhook
        hook = Webhook(url, webhook_retries) if url else None
        feed = read_alerts(connection, Topics(topic, output_prefix), name, from_beginning, stop_at_end, new_only)
        with service_log(), closing(feed):
            for alert in feed:
                print_alert(alert, as_json)
                if hook:
                    hook.post(alert)

import json
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice

import pytest

from benchmarks.kafka_rig import Sender, create_topic
from stream_lnet import StreamLnetError, subscribe
from stream_lnet.kafka import webhook
from tests.cli.program import run
from tests.web.boards import alert

ALERTS = [alert(1), alert(2, recurring=True), alert(1, status="revised", revision=1, recurring=True), alert(3)]


@pytest.fixture
def published(brokers, topic):
    create_topic(brokers, f"{topic}.alerts", 1)
    Sender(brokers, f"{topic}.alerts").deal([*(each.model_dump() for each in ALERTS), b"no alert"], 1)
    return lambda **keywords: subscribe(brokers, topic, **{"from_beginning": True, "stop_at_end": True} | keywords)


@pytest.fixture
def receiver():
    """A webhook on loopback that answers with its ``statuses`` in turn, and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.posts.append((self.headers["Idempotency-Key"], body))
            self.send_response(server.statuses.pop(0) if server.statuses else 200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.statuses, server.url = [], [], f"http://127.0.0.1:{server.server_port}/secret-token"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_it_yields_the_alerts_and_says_what_it_skips(published, caplog):
    assert list(published()) == ALERTS
    assert "offset 4, which is no alert" in caplog.text
    assert list(published(from_beginning=False)) == []


def test_new_only_hides_returns_but_not_the_revision_of_an_alert_that_was_shown(published):
    assert list(published(new_only=True)) == [ALERTS[0], *ALERTS[2:]]


def test_a_named_subscriber_resumes_with_the_alert_that_it_had_not_finished(published):
    with closing(published(name="pager")) as feed:
        assert list(islice(feed, 2)) == ALERTS[:2]
    assert list(published(name="pager")) == ALERTS[1:]
    assert list(published(name="pager")) == []


def test_the_command_prints_json_and_posts_each_alert_through_failures(published, brokers, topic, receiver):
    receiver.statuses += [503]
    flags = ["--json", "--from-beginning", "--stop-at-end", "--webhook", receiver.url]
    done = run("alerts", "--brokers", brokers, "--topic", topic, *flags)
    assert done.alerts == [body for _, body in receiver.posts[1:]] == [each.model_dump() for each in ALERTS]
    assert receiver.posts[0] == receiver.posts[1]
    assert "secret-token" not in done.stderr


@pytest.mark.parametrize(("statuses", "tries"), [([500] * 9, 3), ([404], 1)])
def test_a_webhook_that_goes_on_failing_is_an_error(statuses, tries, receiver, monkeypatch):
    monkeypatch.setattr(webhook, "FIRST_WAIT_SECONDS", 0.01)
    receiver.statuses += statuses
    with pytest.raises(StreamLnetError, match=f"change-1 was not delivered.* answered {statuses[0]}"):
        webhook.Webhook(receiver.url, retries=2).post(ALERTS[0])
    assert len(receiver.posts) == tries

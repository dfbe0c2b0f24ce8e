"""What all tests share: the broker's fixtures, seeded property tests, and an environment without settings."""

import os
import signal

import pytest
from hypothesis import settings

from tests.kafka.broker import brokers, cluster, pytest_runtest_call, pytest_terminal_summary, topic

__all__ = ["brokers", "cluster", "pytest_runtest_call", "pytest_terminal_summary", "topic"]

# A shell starts a background job with Ctrl-C ignored, and the processes under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_the_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("STREAM_LNET_") and not name.startswith(("STREAM_LNET_TEST_", "STREAM_LNET_REQUIRE_")):
            monkeypatch.delenv(name)

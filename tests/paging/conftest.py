import os

import pytest

from tests.paging.receivers import http_receiver


@pytest.fixture(autouse=True)
def _no_proxy_from_the_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def receiver():
    with http_receiver() as server:
        yield server

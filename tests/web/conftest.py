import pytest

from tests.web.browsers import WIDE, chromium, firefox


@pytest.fixture(scope="module", params=[chromium, firefox], ids=["chromium", "firefox"])
def browser(request):
    with request.param() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails its test on a script error, or on a request to another host."""
    browser.resize(*WIDE)
    browser.darken(False)
    browser.problems.clear()
    yield browser
    browser.open("about:blank")
    assert browser.problems == []

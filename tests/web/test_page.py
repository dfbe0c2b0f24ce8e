"""The page in a real browser. Every test also fails on a script error, or on a request to another host."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from stream_lnet.messages.updates import Status
from stream_lnet.web.board import Board
from stream_lnet.web.report import write_report
from stream_lnet.web.server import serve
from tests.programs import find_program
from tests.web.boards import alert, grouped, story, update

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    program = find_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.on("pageerror", problems.append)
    page.on("console", lambda line: line.type == "error" and "net::" not in line.text and problems.append(line.text))
    page.on("request", lambda sent: sent.url.startswith(("file:", "http://127.0.0.1:")) or problems.append(sent.url))
    yield page
    page.close()
    assert problems == []


@pytest.fixture
def open_report(page, tmp_path):
    def open_report(board):
        write_report(board, tmp_path / "report.html")
        page.context.set_offline(True)
        page.goto((tmp_path / "report.html").as_uri())
        expect(page.locator("#connection")).to_have_text("Report")

    return open_report


def band_colour(page, share):
    """The fill of the band at this share of the time axis."""
    return page.evaluate(
        """(share) => [...document.querySelectorAll("#timeline .xy3 .js-fill")].find((band) => {
            const { width, height } = document.querySelector("#timeline .nsewdrag").getBBox();
            return band.isPointInFill(new DOMPoint(share * width, height));
        }).style.fill""",
        share,
    )


def test_a_returning_regime_has_its_old_colour(page, open_report):
    open_report(story())
    first, second, third = (band_colour(page, share) for share in (1 / 6, 3 / 6, 5 / 6))
    assert first == third != second


def test_choosing_an_alert_shows_who_moved_and_the_flows_and_survives_a_reload(page, open_report):
    open_report(story())
    expect(page.locator(".movers button")).to_have_text(["b"])
    page.locator("#alert-list button", has_text="2024-01-01 00:10").click()
    page.reload()
    expect(page.locator(".movers button")).to_have_text(["a"])
    expect(page.locator(".flows td")).to_have_text(["a", "hub(9)", "30900", "▲ 30×"])  # noqa: RUF001
    expect(page.locator(".facts dd")).to_contain_text(["2024-01-01 00:09 to 00:11", "2 min", "25%"])
    page.get_by_label("Hide recurring").check()
    expect(page.locator("#alert-list button")).to_have_count(1)


def test_names_stay_text(page, open_report):
    names = ["</script><script>document.title='run'</script>", "<img src=x>\x1b[2J\u202e", "=1+1", "$title<!--"]
    board = story(Board("<b>$data</b>"), names, network="<i>")
    open_report(story(board, names, network="__proto__"))
    assert page.title() == "<b>$data</b> · stream-lnet"
    expect(page.locator("#network option")).to_contain_text(["<i>", "__proto__"])
    expect(page.locator(".movers button")).to_have_text([r"<img src=x>\x1b[2J\u202e"])
    page.get_by_label("Find a node").fill("script")
    expect(page.locator("#matches button")).to_have_text(names[:1])
    assert page.locator("main img, header b, header i").count() == 0


def test_the_chooser_switches_network_and_dates_are_in_the_given_zone(page, open_report):
    board = story(Board(timezone="Asia/Kolkata"), network="eu")
    open_report(story(board, ("w", "x", "y", "z"), network="us"))
    page.get_by_label("Network").select_option(index=1)
    expect(page.locator(".movers button")).to_have_text(["x"])
    expect(page.locator("#alert-list b")).to_have_text(["2024-01-01 05:50", "2024-01-01 05:40"])


def test_one_of_a_hundred_thousand_nodes_can_be_found_and_pointed_at(page, open_report):
    board = story()
    board.on_embeddings("", grouped([f"host-{number}" for number in range(100_000)], groups=8))
    open_report(board)
    page.get_by_label("Find a node").fill("HOST-7654")
    expect(page.locator("#matches .note")).to_have_text("11 of 100,000 nodes")
    page.locator("#matches button").first.click()
    page.locator("#map").hover()
    expect(page.locator("#tooltip b")).to_have_text("host-7654")


def test_a_report_without_events_says_so(page, open_report):
    open_report(Board())
    expect(page.locator("#headline strong")).to_have_text("No events")


def test_the_live_page_follows_the_service_from_start_to_loss_of_contact(page):
    board, headline = Board("edges"), page.locator("#headline strong")
    with ExitStack() as stack:
        board.on_status(Status(ready=True))
        page.goto(stack.enter_context(serve(board, port=0)))
        expect(headline).to_have_text("Standing by")

        board.on_status(Status(True, True, events_read=900, rejected={"late": 7}, lag={0: 1000, 1: 234}))
        board.on_update(update(0, warm_up=0.4))
        expect(headline).to_have_text("Warming up")
        expect(page.locator("#tile-warm-up .value")).to_have_text("40%")
        expect(page.locator("#tile-lag .value")).to_have_text("1,234")
        expect(page.locator("#tile-rejected .note")).to_have_text("7 late")

        board.on_update(update(11, alerts=[alert(10)]))
        expect(headline).to_have_text("Structure changed 2 min ago")
        board.on_update(update(12, alerts=[alert(10, status="retracted", revision=1)]))
        expect(headline).to_have_text("No change")
        expect(page.locator("#alert-list .badge").first).to_have_text("retracted")
    expect(headline).to_have_text("No contact with the service")

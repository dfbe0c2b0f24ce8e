"""Series that have nothing to say cost little: they lie dormant, and free rows are dropped. Neither hides a change."""

from pathlib import Path

import numpy as np
import pytest

from stream_lnet.stream.engine import Engine
from stream_lnet.stream.forecast import series
from stream_lnet.stream.forecast.forecaster import Forecaster
from stream_lnet.stream.forecast.smoothing import CENTRE
from tests.rates import CLINIC, HOUR, MONDAY, bin_at, drawn, pages
from tests.streams import alerts_in, cut, digest, engine_for, replay

MISSED, SAVED = 24 * 5 + 2, 24 * 4 + 12
SAMPLE = Path(__file__).parents[2] / "stored" / "engine-2-compacted.state"  # `saved_engine`, in version 2 of its parts


def scanned(hour):
    """A scan takes many rows, so that a job which begins after it gets the last ones. The job then misses a night."""
    scan = {("scanner", f"host{host}"): 1 for host in range(300 * (hour == 1))}
    return CLINIC | scan | ({("export", "vault"): 900} if hour % 24 == 2 and hour != MISSED else {})


EVENTS = drawn(scanned, MISSED + 8, HOUR)
BEFORE = EVENTS.time < MONDAY + SAVED * HOUR


def saved_engine():
    engine = engine_for(bin_width=HOUR, window_bins=16)
    engine.add(EVENTS.rows(BEFORE))
    list(engine.advance())
    return engine


def told(updates):
    return [(page.pattern, bin_at(page.change_time, HOUR)) for page in pages(alerts_in(updates), HOUR, since=SAVED)]


@pytest.fixture(scope="module")
def compacted():
    engine = engine_for(bin_width=HOUR)
    return engine, replay(engine, [EVENTS])[0]


def test_a_table_shrinks_after_a_scan_and_its_series_keep_their_calendars(compacted, monkeypatch):
    monkeypatch.setattr(series, "FEWEST_FREE", np.inf)
    (engine, updates), whole = compacted, engine_for(bin_width=HOUR)
    assert alerts_in(replay(whole, [EVENTS])[0]) == alerts_in(updates)
    assert len(engine.parts.forecaster.table) < len(whole.parts.forecaster.table) / 5
    assert told(updates) == [("missed_routine", MISSED)]


def test_resuming_at_any_bin_of_a_scan_and_its_aftermath_changes_nothing(compacted):
    engine, updates = engine_for(bin_width=HOUR), []
    for part in cut(EVENTS, 29):
        engine.add(part)
        updates += engine.advance()
        engine = Engine.from_bytes(engine.to_bytes())
    assert digest([*updates, *engine.flush()[1]]) == digest(compacted[1])


def test_a_stored_compacted_table_opens_with_its_calendar():
    engine = Engine.from_bytes(SAMPLE.read_bytes())
    assert engine.parts.forecaster.calendar.columns.max() > 2 * len(engine.parts.forecaster.table)
    assert told(replay(engine, [EVENTS.rows(~BEFORE)])[0]) == [("missed_routine", MISSED)]


def test_a_light_job_lies_dormant_until_the_calendar_expects_it(monkeypatch):
    learn, active = Forecaster.learn, {}

    def watch(self, forecast, *rest):
        pairs = self.table.keys >> series.MEASURE_SHIFT == series.Measure.PAIR
        row = np.where(pairs, self.table.rows["mass"], np.inf).argmin()
        active[forecast.index - MONDAY // HOUR] = bool(forecast.active[row]), forecast.usual[row, CENTRE]
        learn(self, forecast, *rest)

    monkeypatch.setattr(Forecaster, "learn", watch)
    job = CLINIC | {("portal", "sms"): 1}
    events = drawn(lambda hour: job if hour % 24 == 2 and hour != MISSED else CLINIC, MISSED + 1, HOUR, exact=True)
    replay(engine_for(bin_width=HOUR), [events])
    assert active[MISSED - 5] == (False, 0)
    assert active[MISSED] == (True, 1)

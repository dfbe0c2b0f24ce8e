import numpy as np
import pytest

from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.volume.detector import VolumeDetector
from stream_lnet.stream.window import Window
from tests.streams import alerts_in, batch, engine_for, events_of, replay, story, take

HOUR = 3600


def alerts_for(means, width=1.0, seed=0):
    """The messages for Poisson counts with these means."""
    settings = EngineSettings(bin_width=width)
    detector, window, alerts, following = VolumeDetector(settings, ""), Window(settings), [], 0
    counts = np.random.default_rng(seed).poisson(means)
    for index in np.flatnonzero(counts).tolist():
        if following < index:
            alerts += detector.observe_gap(following, index, window, 0)
        window.pushed += 1
        alerts += detector.observe(index, float(counts[index]), window, 0)
        following = index + 1
    return alerts


@pytest.mark.parametrize("factor", [0.2, 1.6, 10])
def test_a_lasting_step_is_one_alert_with_its_size(factor):
    (alert,) = alerts_for(np.repeat([500, 500 * factor], 60))
    assert (alert.kind, alert.change_time, alert.detected_time) == ("volume", 60, 63)
    assert alert.size == pytest.approx(factor, rel=0.15)


@pytest.mark.parametrize("length", [1, 2])
def test_a_spike_is_not_lasting(length):
    assert alerts_for(np.repeat([500, 20_000, 500], [60, length, 60])) == []


def test_noise_with_heavy_tails_raises_about_as_few_as_were_accepted():
    alerts = alerts_for(500 * np.exp(0.3 * np.random.default_rng(1).standard_t(3, 2000)))
    assert len({alert.id for alert in alerts}) <= 3


def test_a_brief_outage_is_one_id_that_says_when_it_is_over():
    first, last = alerts_for(np.repeat([500, 0, 500], [60, 8, 30]))
    assert (last.id, last.status) == (first.id, "revised")
    assert "fell silent" in first.summary
    assert "over after 8 bins" in last.summary


def test_a_daily_and_weekly_cycle_stops_alerting_and_a_surge_on_top_still_does():
    hours = np.arange(24 * 7 * 6)
    means = np.where((hours % 24 >= 8) & (hours % 24 < 19), 900.0, 40.0) * np.where(hours // 24 % 7 >= 5, 0.3, 1)
    surge = 24 * 37 + 10
    means[surge:] *= 3
    late = [alert for alert in alerts_for(means, HOUR) if alert.change_time > 24 * 23 * HOUR]
    assert [alert.change_time / HOUR for alert in late] == [surge]


@pytest.mark.parametrize("seed", range(12))
def test_a_collapse_is_not_hidden_by_an_older_swing(seed):
    swings = np.repeat([1200, 450], [36, 18]) * np.random.default_rng(seed).lognormal(0, 0.5, 54)
    last = alerts_for([*swings, *[10] * 14])[-1]
    assert (last.change_time, last.detected_time <= 59) == (54, True)


def test_an_outage_soon_after_another_change_does_not_wait_for_a_long_reference():
    alerts = alerts_for(np.repeat([500, 1000, 50], [60, 18, 6]))
    assert [(alert.change_time, alert.detected_time) for alert in alerts] == [(60, 63), (78, 81)]


def test_the_node_behind_a_surge_is_named():
    calm, flood = events_of(story(bins=50)), np.linspace(40, 50, 20_000, endpoint=False)
    targets = np.random.default_rng(0).integers(60, size=len(flood))
    events = batch([*calm.source, *["crawler"] * len(flood)], [*calm.target, *targets], np.r_[calm.time, flood])
    (alert,) = alerts_in(replay(engine_for(), [take(events, np.argsort(events.time))])[0], "volume")
    assert alert.nodes[0].node == "crawler"
    assert "mostly at crawler" in alert.summary


@pytest.mark.parametrize(("resumes_at", "statuses"), [(60, ["raised", "revised"]), (50, ["raised", "retracted"])])
def test_a_live_silence_is_told_once_and_retracted_if_the_events_were_only_delayed(resumes_at, statuses):
    events, engine = events_of(story(bins=80)), engine_for()
    engine.add(take(events, np.flatnonzero(events.time < 50)))
    updates = [*engine.advance(), *engine.flush(final=False)[1], *engine.silence(6.0), *engine.silence(7.0)]
    updates += replay(engine, [take(events, np.flatnonzero(events.time >= resumes_at))])[0]
    assert [alert.status for alert in alerts_in(updates)] == statuses
    assert len({alert.id for alert in alerts_in(updates)}) == 1

"""What any release stored must open, whole, in this one."""

import zipfile

import numpy as np
import pytest

from stream_lnet import FitResult, NetworkMonitor
from stream_lnet.kafka import checkpoint
from stream_lnet.kafka.networks import Networks
from stream_lnet.offline import storage
from stream_lnet.stream.incidents.ids import alert_id
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import snapshot
from stream_lnet.stream.state.parts import VERSIONS
from tests.stored.write import HERE, OFFSETS, OWNER, SAVED_AT, STREAM
from tests.streams import alerts_in, digest, events_of, replay, take

EVENTS = events_of(STREAM)
REST = take(EVENTS, (EVENTS.time >= SAVED_AT).nonzero()[0])


def story_of(alerts):
    return [(alert.change_time, alert.regime, alert.recurring) for alert in alerts if alert.status == "raised"]


@pytest.mark.parametrize(
    "version", [*range(1, snapshot.VERSION + 1), *(f"2-forecaster-{n}" for n in range(3, VERSIONS["forecaster"] + 1))]
)
def test_a_saved_monitor_goes_on_and_remembers_its_regimes(version):
    monitor = NetworkMonitor.load(HERE / f"monitor-{version}.state")
    assert (monitor.warm_up, monitor.window_bins, len(monitor.source_embeddings)) == (1, 32, 16)
    monitor.learn_many({"source": REST.source, "target": REST.target, "time": REST.time})
    assert story_of(monitor.alerts) == [(40, 0, True)]


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_a_checkpoint_gives_its_offsets_and_an_engine_that_has_lost_no_event(version):
    networks, position = opened(records_of(version))
    updates, _ = replay(networks["shop"].engine, [REST])
    assert (position.offsets, story_of(alerts_in(updates))) == (OFFSETS, [(40, 0, True)])
    assert sum(update.events for update in updates) == (EVENTS.time >= updates[0].start).sum()


def opened(records):
    networks = Networks(EngineSettings(bin_width=1, window_bins=32), checkpoint.Checkpoints(OWNER))
    chunks, position = networks.checkpoints.load(records)
    networks.restore("shop", chunks["shop"])
    return networks, position


def records_of(version):
    with zipfile.ZipFile(HERE / f"checkpoint-{version}.zip") as archive:
        return {name.encode(): archive.read(name) for name in archive.namelist()}


def test_a_released_checkpoint_is_written_over_with_parts_of_both_versions_and_opens_again():
    networks, position = opened(records := records_of(1))
    networks["shop"].journal.must_store = True
    written = dict([*networks.save([]), networks.checkpoints.manifest(position)])
    assert not any(b"bin-" in key for key in written)
    records = {key: value for key, value in (records | written).items() if value is not None}
    again, _ = opened(records)
    assert digest(replay(again["shop"].engine, [REST])[0]) == digest(replay(networks["shop"].engine, [REST])[0])


def test_a_change_that_a_release_had_raised_gets_its_end_under_its_id():
    monitor = NetworkMonitor.load(HERE / "monitor-1.state")
    monitor.learn_many({"source": REST.source, "target": REST.target, "time": REST.time})
    end = monitor.alerts[0]
    assert (end.id, end.status, end.change_time, end.ended_time) == (
        alert_id("", "structure", 24, 26),
        "revised",
        24,
        40,
    )


@pytest.mark.parametrize(("factor", "pattern"), [(5, "surge"), (0, "silent")])
def test_a_released_state_needs_no_new_warm_up(factor, pattern):
    monitor, soon = NetworkMonitor.load(HERE / "monitor-1.state"), take(REST, (REST.time < 36).nonzero()[0])
    count = np.where(soon.time < 31, 1, np.where((soon.source == "3") | (soon.target == "3") | (factor > 0), factor, 1))
    monitor.learn_many({"source": soon.source, "target": soon.target, "time": soon.time, "count": count})
    assert [(alert.pattern, alert.change_time) for alert in monitor.alerts if alert.status == "raised"] == [
        (pattern, 31)
    ]


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_a_saved_model_gives_its_change_points_and_rates(version):
    result = FitResult.load(HERE / f"model-{version}.npz")
    assert result.change_points == pytest.approx([24, 40], abs=0.1)
    assert sum(result.expected(node, list(range(16))).sum() for node in range(16)) == pytest.approx(
        len(EVENTS), rel=0.01
    )
    assert {node % 2 for node, _ in result.partners(0, time=5, top=5)} == {0}

"""What any release stored must open, whole, in this one."""

import zipfile

import pytest

from stream_lnet import FitResult, NetworkMonitor
from stream_lnet.kafka import checkpoint
from stream_lnet.offline import storage
from stream_lnet.stream import snapshot
from stream_lnet.stream.settings import EngineSettings
from tests.stored.write import HERE, OFFSETS, OWNER, SAVED_AT, STREAM
from tests.streams import alerts_in, events_of, replay, take

EVENTS = events_of(STREAM)
REST = take(EVENTS, (EVENTS.time >= SAVED_AT).nonzero()[0])


def story_of(alerts):
    return [(alert.change_time, alert.regime, alert.recurring) for alert in alerts]


@pytest.mark.parametrize("version", range(1, snapshot.VERSION + 1))
def test_a_saved_monitor_goes_on_and_remembers_its_regimes(version):
    monitor = NetworkMonitor.load(HERE / f"monitor-{version}.state")
    assert (monitor.warm_up, monitor.window_bins, len(monitor.source_embeddings)) == (1, 32, 16)
    monitor.learn_many({"source": REST.source, "target": REST.target, "time": REST.time})
    assert story_of(monitor.alerts) == [(40, 0, True)]


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_a_checkpoint_gives_its_offsets_and_an_engine_that_has_lost_no_event(version):
    with zipfile.ZipFile(HERE / f"checkpoint-{version}.zip") as archive:
        records = {name.encode(): archive.read(name) for name in archive.namelist()}
    engines, offsets = checkpoint.Checkpoints(OWNER).load(records, EngineSettings(bin_width=1, window_bins=32))
    updates, _ = replay(engines["shop"], [REST])
    assert (offsets, story_of(alerts_in(updates))) == (OFFSETS, [(40, 0, True)])
    assert sum(update.events for update in updates) == (EVENTS.time >= updates[0].start).sum()


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_a_saved_model_gives_its_change_points_and_rates(version):
    result = FitResult.load(HERE / f"model-{version}.npz")
    assert result.change_points == pytest.approx([24, 40], abs=0.1)
    assert sum(result.expected(node, list(range(16))).sum() for node in range(16)) == pytest.approx(
        len(EVENTS), rel=0.01
    )
    assert {node % 2 for node, _ in result.partners(0, time=5, top=5)} == {0}

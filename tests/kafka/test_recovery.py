"""Checkpoints in the state topic, and what is done with one that cannot be trusted."""

import json

import pytest

from benchmarks.kafka_rig import Sender, read_json, read_records
from stream_lnet.errors import CheckpointError
from stream_lnet.kafka import checkpoint
from stream_lnet.kafka.checkpoint import Checkpoints, Owner
from stream_lnet.stream.settings import EngineSettings
from tests import streams
from tests.kafka.rig import MINUTES, STREAM, expected_alerts, fill, read_at_least, run_to_end, running

OWNER = Owner("edges", "group", keyed=False)


def stop_after(brokers, topic, bins):
    sent = fill(brokers, topic, range(bins))
    with running(brokers, topic) as until:
        until(read_at_least(sent))


def test_a_restart_goes_on_with_no_new_warm_up(brokers, topic):
    stop_after(brokers, topic, 27)
    fill(brokers, topic, range(27, STREAM.bins), create=False)
    assert run_to_end(brokers, topic).bins_closed < 20
    assert read_json(brokers, f"{topic}.alerts") == expected_alerts()


def test_other_settings_are_refused_with_the_way_out_and_the_checkpoint_is_untouched(brokers, topic):
    stop_after(brokers, topic, 4)
    before = len(read_records(brokers, f"{topic}.state"))
    with pytest.raises(CheckpointError, match=r"bin_width 60.0 \(now 30.0\).*--output-prefix.*--reset-bad-state"):
        run_to_end(brokers, topic, engine=EngineSettings(bin_width=30))
    assert len(read_records(brokers, f"{topic}.state")) == before


def test_a_damaged_checkpoint_is_refused_until_it_may_be_discarded(brokers, topic):
    stop_after(brokers, topic, 4)
    Sender(brokers, f"{topic}.state").send([(0, b"rubbish")], key=b'["","tracker",0]')
    with pytest.raises(CheckpointError, match="checksum does not match"):
        run_to_end(brokers, topic)
    sent = fill(brokers, topic, range(4, 8), create=False)
    assert run_to_end(brokers, topic, reset_bad_state=True).events_read == sent
    assert run_to_end(brokers, topic).events_read == 0


def test_chunks_are_written_only_when_they_change_and_always_make_a_whole(monkeypatch):
    monkeypatch.setattr(checkpoint, "CHUNK_BYTES", 2000)
    settings = EngineSettings(bin_width=60, window_bins=16)
    engine, writer, topic = streams.engine_for(STREAM, window_bins=16), Checkpoints(OWNER), {}
    for update in engine.replay(streams.cut(streams.events_of(STREAM), 400), list):
        records = writer.save({"": engine}, {0: update.fit})
        topic = {key: value for key, value in (topic | dict(records)).items() if value is not None}
    engines, offsets = Checkpoints(OWNER).load(topic, settings)
    assert (engines[""].to_bytes(), offsets) == (engine.to_bytes(), {0: STREAM.bins})
    assert len({json.loads(key)[1] for key, value in records if value and b"bin-" in key}) <= 2
    for key in topic:
        with pytest.raises(CheckpointError, match="damaged"):
            Checkpoints(OWNER).load({other: value for other, value in topic.items() if other != key}, settings)


def test_the_checkpoint_of_another_service_is_refused():
    records = dict(Checkpoints(OWNER).save({}, {0: 5}))
    with pytest.raises(CheckpointError, match="made with --topic edges --group group, without --keyed"):
        Checkpoints(Owner("other", "group", keyed=False)).load(records, MINUTES)

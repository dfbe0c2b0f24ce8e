import pytest

from stream_lnet.messages.events import EventDecoder
from stream_lnet.messages.fields import Fields
from tests.logs.exports import EXPORTS
from tests.logs.samples import read


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_each_export_gives_the_calls_from_a_file_and_with_the_same_fields_from_messages(tmp_path, export):
    reading = read(tmp_path, export.data, **export.options)
    assert (reading.events, reading.bad, set(reading.counts)) == (export.events, {}, {1})
    if export.whole:
        return
    choice, rename = reading.log.choice, tuple(export.options.get("rename", ()))
    where = tuple(str(condition) for _, condition in choice.where.values())
    messages = export.data.splitlines()
    decoded = EventDecoder(Fields(**choice.flags(), where=where, rename=rename)).decode(messages, range(len(messages)))
    batch = decoded.batches[""]
    assert list(zip(batch.source, batch.target, batch.time.tolist(), strict=True)) == export.events
    assert (decoded.rejections, set(batch.count), decoded.filtered) == ([], {1}, reading.log.filtered)

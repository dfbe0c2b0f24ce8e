"""Gathers what the page needs to know of a bin."""

from collections.abc import Sequence

from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.insight import Insight
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.state.parts import Parts


def insight_of(parts: Parts, step: Step | None, alerts: Sequence[Alert]) -> Insight:
    """Return the detail of an update. ``step`` is the last one that it judged, if any."""
    return Insight()

"""Who is behind a change of volume, and one sentence about it."""

import numpy as np

from stream_lnet.messages.alerts import NodeScore
from stream_lnet.messages.text import printable
from stream_lnet.stream.volume.levels import Change
from stream_lnet.stream.window import Window, node_counts

NAMED_IN_SENTENCE = 3
GRADUAL_BINS = 32  # a change that took longer to show is no fresh news, and the sentence says so
MOSTLY = 0.6  # of the difference, on the named nodes, for the sentence to name them


def blame(change: Change, window: Window, limit: int) -> tuple[list[NodeScore], list[str]]:
    """The nodes that gained or lost the most events, and the few that account for most of the change, if any do.

    A score is the node's share of the events gained or lost. An event has two ends, so scores sum to about 2.
    """
    slots, end = window.nodes.slots, change.end if change.ended is None else change.ended
    before = node_counts([each for each in window.bins if each.index < change.start], slots)
    after = node_counts([each for each in window.bins if change.start <= each.index < end], slots)
    if not before.any():  # the change began before the window did, so all nodes are taken to share in it alike
        before = after
    before, after = (2 * counts / max(counts.sum(), 1e-300) for counts in (before, after))
    if change.observed == change.expected:
        return [], []
    shares = (after * change.observed - before * change.expected) / (change.observed - change.expected)
    top = np.argsort(-shares, kind="stable")[: max(limit, NAMED_IN_SENTENCE)]
    top = top[shares[top] > 0]
    names = window.nodes.names(top)
    scores = [NodeScore(node=name, score=round(float(shares[slot]), 6)) for name, slot in zip(names, top, strict=True)]
    for few in range(1, NAMED_IN_SENTENCE + 1):
        # Ends are halved when several nodes are summed, as they may share their events.
        share, usual = shares[top[:few]].sum() / min(few, 2), before[top[:few]].sum() / min(few, 2)
        if share >= MOSTLY and usual < share / 2 and change.expected:
            return scores[:limit], list(dict.fromkeys(names[:few]))
    return scores[:limit], []


def summary(change: Change, culprits: list[str], cyclic: bool) -> str:
    """One plain sentence."""
    observed, expected = _amount(change.observed), _amount(change.expected)
    usual = "usual at this point of the cycle" if cyclic else "before"
    if change.status == "retracted":
        return "The change of volume did not last: the bins since then are within the stream's own noise."
    if change.ended is not None:
        what = "surge" if change.observed > change.expected else "drop" if change.observed else "silence"
        bins = change.ended - change.start
        return f"The {what} is over after {bins:,} bins, which had {observed} events a bin against {expected} {usual}."
    if not change.observed:
        return f"The stream fell silent: no events, against {expected} a bin {usual}."
    if not change.expected:
        return f"The stream resumed after a silence, at {observed} events a bin."
    ratio = change.observed / change.expected
    if change.returned:
        return f"Volume is back {'up' if ratio > 1 else 'down'} to {observed} events a bin, from {expected}."
    move = f"rose {ratio:,.1f}-fold" if ratio >= 2 else f"{'rose' if ratio > 1 else 'fell'} by {_percent(ratio)}"
    where = f", mostly at {', '.join(map(printable, culprits))}" if culprits else ""
    bins = change.end - change.start
    when = f" over the last {bins:,} bins" if change.status == "raised" and bins > GRADUAL_BINS else ""
    return f"Volume {move}{when}{where}: {observed} events a bin, against {expected} {usual}."


def _percent(ratio: float) -> str:
    return "over 99%" if ratio < 0.01 else f"{abs(ratio - 1):.0%}"


def _amount(events: float) -> str:
    return f"{events:,.0f}" if events >= 10 else f"{events:.2g}"

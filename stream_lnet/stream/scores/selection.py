"""From significant tests to changes that merging has placed."""

from collections.abc import Sequence

from stream_lnet.stream.calibration import OVERWHELMING, Null
from stream_lnet.stream.merging import Onset, locate, penalty_for
from stream_lnet.stream.scores.base import Change, Scale, Scores, Step
from stream_lnet.stream.scores.families import SCOPE_OF

MOST_MERGES = 16  # of one scale in one step, at about a millisecond each; weaker tests keep their own guess


def merge_changes(step: Step, scales: Sequence[Scale], scores: Sequence[Scores], null: Null) -> list[Change]:
    """Place the significant tests by adaptive merging, scale by scale and the strongest first.

    A test that has no guess of its own is a change of regime only if merging keeps a cut, and one such is enough.
    A regime needs two bins, unless the first is overwhelming.
    """
    changes = []
    for scale, each in zip(scales, scores, strict=True):
        tests = (each.material >= null.lowest_bar).nonzero()[0].tolist()
        tests = [test for test in tests if each.material[test] >= null.bars[each.family[test]]]
        if not tests:
            continue
        ranked = sorted(((null.evidence(each.family[test], each.material[test]), test) for test in tests), reverse=True)
        for rank, (evidence, test) in enumerate(ranked):
            onset = (
                None
                if each.span is None
                else Onset(*[max(step.end - int(each.span[test]), step.forecaster.table.oldest)] * 3)
            )
            if rank < MOST_MERGES or SCOPE_OF[each.family[test]] == "network":
                if (trace := scale.trace(step, test)) is None or trace.evidence < null.needed:
                    continue
                evidence, onset = min(evidence, trace.evidence), locate(trace, penalty_for(null.needed)) or onset
            if onset and (
                each.span is not None or onset.start < step.end - 1 or evidence >= OVERWHELMING * null.needed
            ):
                changes.append(Change(scale, test, int(each.family[test]), evidence, onset))
                if each.span is None:
                    return changes
    return changes

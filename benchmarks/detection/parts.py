"""What each part of the detector adds: changes found, and their delay, with one part taken out at a time.

python -m benchmarks.detection.parts [--seeds 5]
"""

import argparse
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

from benchmarks.detection.streams import changing, delay_of, our_alerts
from benchmarks.report import print_head, print_row
from simulators.mesh import HISTORY_BINS, mesh
from stream_lnet.cli.feeds import simulated_batches
from stream_lnet.logs.scoring import KnownChange, score
from stream_lnet.stream import merging
from stream_lnet.stream.engine import Engine
from stream_lnet.stream.fit.frozen import FrozenFit
from stream_lnet.stream.fit.tracker import Tracker
from stream_lnet.stream.forecast.calendar import Calendar
from stream_lnet.stream.forecast.roles import Roles
from stream_lnet.stream.scores.group.scale import GroupScale
from stream_lnet.stream.scores.series import SeriesScale
from stream_lnet.stream.settings import EngineSettings


def _silenced(scale):
    scored = scale.score

    def score_nothing(self, step):
        scores = scored(self, step)
        scores.material[:] = 0
        return scores

    return patch.object(scale, "score", score_nothing)


PARTS = {
    "nothing": nullcontext,
    # The model then has node activity and no factors.
    "the fit": lambda: patch.object(Tracker, "_refit", lambda self, data, factors, fresh: factors),
    "W": lambda: patch.object(FrozenFit, "embed", lambda self, bin: (0.0, 0.0)),
    "merging": lambda: patch.object(merging, "merge", lambda *arguments: np.zeros(0, np.intp)),
    "the cross-fitted scores": lambda: _silenced(GroupScale),
    "nodes and pairs": lambda: _silenced(SeriesScale),
    "the calendar": lambda: patch.object(Calendar, "_earlier_days", lambda *arguments: ([], [])),
    "roles": lambda: patch.object(Roles, "review", lambda *arguments: False),
}


def taken_out(part):
    return PARTS[part]()


def mesh_score(seed):
    """The incidents found, and the needless pages, on the mesh's third day."""
    stream = mesh(seed=seed)
    engine = Engine(EngineSettings(bin_width=stream.bin_width, warm_up_bins=HISTORY_BINS))
    alerts = [alert for update in engine.replay(simulated_batches(stream), list) for alert in update.alerts]
    known = [KnownChange(change.time) for change in stream.changes]
    result = score(known, [alert for alert in alerts if not alert.recurring], 2 * stream.bin_width)
    return result.found, len(result.false)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print_head("Taken out", *changing(0), f"mesh: of {3 * len(seeds)} incidents", "mesh: needless pages")
    for part in PARTS:
        with taken_out(part):
            delays = np.array([[delay_of(our_alerts(stream)) for stream in changing(seed).values()] for seed in seeds])
            found, needless = np.sum([mesh_score(seed) for seed in seeds], axis=0)
        hits = [column[np.isfinite(column)] for column in delays.T]
        print_row(part, *(f"{len(hit)} ({np.median(hit):g})" if len(hit) else 0 for hit in hits), found, needless)


if __name__ == "__main__":
    main()

"""The families of tests. Those of one family are alike enough to share a null distribution."""

import numpy as np

from stream_lnet.stream.forecast.series import Measure

NEW, INTERMITTENT, STEADY = range(3)  # the strata of series, by their past
STRATA = 3
# Series come first: bursts and then runs, each by measure, direction and stratum.
SERIES_SHAPE = (2, len(Measure), 2, STRATA)
RUNS = int(np.prod(SERIES_SHAPE[1:]))
PATTERN, GROUPS, UPHEAVALS = range(2 * RUNS, 2 * RUNS + 3)
FAMILIES = UPHEAVALS + 1

_BY_MEASURE = ["network", "pair", *["node"] * (len(Measure) - 2)]
SCOPE_OF = np.array([*np.tile(np.repeat(_BY_MEASURE, 2 * STRATA), 2), "network", "group", "group"])

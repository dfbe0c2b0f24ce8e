"""The value of every series in one bin."""

import numpy as np

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.forecast.series import Keys, Measure, Values, keys_of


def measure_bin(bin: Bin, strays: Values, slots: int, undirected: bool) -> tuple[Keys, Values]:
    """Return the keys and values of the series, other than the total, that are not zero in a bin of roles.

    ``strays`` is (slots,) the weight of each role's unexpected first contacts.
    """
    count = bin.count.astype(np.float64)
    nodes = np.zeros((Measure.STRAYS + 1 - Measure.SENT, slots))
    sent, received, targets, sources, unexpected = nodes
    sent[:], targets[:] = np.bincount(bin.source, count, slots), np.bincount(bin.source, minlength=slots)
    other = bin.source != bin.target if undirected else slice(None)  # a loop has one end
    (sent if undirected else received)[:] += np.bincount(bin.target[other], count[other], slots)
    (targets if undirected else sources)[:] += np.bincount(bin.target[other], minlength=slots)
    unexpected[:] = strays
    measures, roles = np.nonzero(nodes)
    keys = keys_of(Measure.PAIR, bin.source, bin.target), keys_of(Measure.SENT + measures, roles)
    return np.concatenate(keys), np.concatenate([count, nodes[measures, roles]])

"""The baseline: the likelihood and its gradient in dense float64 NumPy, with every product left to BLAS."""

import numpy as np

from stream_lnet.model.factors import Factors


def dense_pass(tensor, exposure, factors):
    """For (intervals, sources, targets) counts of a bipartite network: the log-likelihood and its gradient."""
    u, v, w, slices = factors.source_factors, factors.target_factors, factors.temporal_factors, factors.slices
    left = u @ slices
    logs = left @ v.T
    logs += (factors.interval_effects + np.log(exposure))[:, None, None] + factors.source_effects[:, None]
    logs += factors.target_effects
    value = np.vdot(tensor, logs)
    residual = np.exp(logs, out=logs)
    value -= residual.sum()
    np.subtract(tensor, residual, out=residual)
    by_source, source_sums = residual @ v, residual.sum(2)
    flat = (u.T @ by_source).reshape(len(w), -1)
    return value, Factors(
        core=(flat.T @ w).reshape(factors.ranks),
        source_factors=(by_source @ slices.transpose(0, 2, 1)).sum(0),
        target_factors=residual.reshape(-1, len(v)).T @ left.reshape(-1, v.shape[1]),
        temporal_factors=flat @ factors.core.reshape(flat.shape[1], -1),
        source_effects=source_sums.sum(0),
        target_effects=residual.sum((0, 1)),
        interval_effects=source_sums.sum(1),
    )

"""Changes of basis, which leave the rates as they are: balancing the factors, and aligning one fit with another."""

from dataclasses import replace

import numpy as np

from stream_lnet.model.counts import Floats, Margins
from stream_lnet.model.factors import Factors

_NEGLIGIBLE = 1e-12  # a direction with this share of the largest variance is rounding error


def whiten(rows: Floats, share: Floats) -> tuple[Floats, Floats]:
    """``(white, back)`` with ``white @ back == rows``, and the columns of ``white`` orthonormal under ``share``.

    Directions without variance become zero columns.
    """
    values, axes = np.linalg.eigh((rows.T * share) @ rows)
    live = values > _NEGLIGIBLE * values.max(initial=0)
    sizes = np.sqrt(np.where(live, values, 1.0))
    return rows @ (axes * (live / sizes)), (axes * (live * sizes)).T


def principal_axes(slices: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The sizes and directions, strongest first, of the row space of (intervals, rows, columns) slices."""
    values, axes = np.linalg.eigh(((slices * share[:, None, None]) @ slices.transpose(0, 2, 1)).sum(0))
    return np.sqrt(np.maximum(values[::-1], 0)), axes[:, ::-1]


def balanced(factors: Factors, shares: Margins, symmetric: bool) -> Factors:
    """The same rates with components in order of strength, each split evenly between U, V and the core.

    That split is where the ridge of the objective is least, which gradient steps would be slow to find.
    """
    source, source_back = whiten(factors.source_factors, shares.source)
    target, target_back = (source, source_back) if symmetric else whiten(factors.target_factors, shares.target)
    slices = source_back @ factors.slices @ target_back.T
    source_sizes, source_axes = principal_axes(slices, shares.interval)
    target_sizes, target_axes = (
        (source_sizes, source_axes) if symmetric else principal_axes(slices.transpose(0, 2, 1), shares.interval)
    )
    floor = np.sqrt(_NEGLIGIBLE) * source_sizes.max(initial=0) + _NEGLIGIBLE
    source_scale, target_scale = np.cbrt(source_sizes + floor), np.cbrt(target_sizes + floor)
    left, right = (source_axes / source_scale).T @ source_back, (target_axes / target_scale).T @ target_back
    return replace(
        factors,
        core=np.ascontiguousarray((left @ factors.core.transpose(2, 0, 1) @ right.T).transpose(1, 2, 0)),
        source_factors=source @ (source_axes * source_scale),
        target_factors=target @ (target_axes * target_scale),
    )


def rotation(overlap: Floats) -> Floats:
    """The orthogonal ``R`` that brings ``new @ R`` closest to ``old``, given ``overlap = new.T @ old`` (Procrustes)."""
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right

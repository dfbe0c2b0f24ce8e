"""The compiled loops of the likelihood. The dense tensor of rates exists only a few rows at a time.

Both kernels compute *moments*: for each source, the sum over targets of a cell's value times the target's
features, and the reverse. Gradients, Fisher blocks and products with the residuals are all moments.
Arrays of features and moments are float32, of shape (intervals, nodes, width); one with a single interval
serves all intervals.
"""

import math
from typing import Any

import numpy as np

from stream_lnet.compiled import inlined, kernel
from stream_lnet.model import simd
from stream_lnet.model.simd import LANES, ROWS, STRIP

PANEL = 512  # targets taken at a time, so that their rates and features stay in the nearest cache
_STRIDE = PANEL + LANES  # rows a power of two apart would compete for the same cache lines
_LINE = 16  # float32 values in a cache line
_LOG2_E = 1 / np.log(2)


@kernel
def add_event_moments(
    source: Any, target: Any, count: Any, bounds: Any, source_features: Any, target_features: Any,
    source_moments: Any, target_moments: Any,
) -> None:  # fmt: skip
    """Add the moments of sparse counts, sorted by source in each interval. The width is a multiple of ``STRIP``."""
    sources, width = source_moments.shape[1:]
    targets, arrays, one = target_moments.shape[1], (target_features, target_moments), np.uint64(1)
    for interval in range(len(bounds) - 1):
        own_base = interval % len(source_features) * sources * width
        other_base = interval % len(target_features) * targets * width
        row_base = interval % len(source_moments) * sources * width
        column_base = interval % len(target_moments) * targets * width
        first, last = np.uint64(bounds[interval]), np.uint64(bounds[interval + 1])
        while first < last:
            node, cell = source[first], first
            for strip in range(0, width, STRIP):
                row = node * width + strip
                own = simd.load_strip(source_features, own_base + row)
                total = simd.load_strip(source_moments, row_base + row)
                cell, other = first, simd.zero_strip()
                # Two cells at a time, into two sums, since each addition must wait for the last.
                while cell + one < last and source[cell + one] == node:
                    column, second = target[cell] * width + strip, target[cell + one] * width + strip
                    total = _add_event(count[cell], own, total, arrays, other_base + column, column_base + column)
                    other = _add_event(count[cell + one], own, other, arrays, other_base + second, column_base + second)
                    cell += one + one
                if cell < last and source[cell] == node:
                    column = target[cell] * width + strip
                    total = _add_event(count[cell], own, total, arrays, other_base + column, column_base + column)
                    cell += one
                simd.store_strip(source_moments, row_base + row, simd.scale_add(np.float32(1), other, total))
            first = cell


@inlined
def _add_event(count: Any, own: Any, total: Any, arrays: Any, features_at: int, moments_at: int) -> Any:
    """Add to the target's moments, and return the source's ``total`` with the target's features added."""
    features, moments = arrays
    simd.store_strip(moments, moments_at, simd.scale_add(count, own, simd.load_strip(moments, moments_at)))
    return simd.scale_add(count, simd.load_strip(features, features_at), total)


def add_rate_moments(
    layout: Any, first_interval: int, rank: int, left: Any, right: Any, offsets: Any, products: Any,
    source_features: Any, target_features: Any, source_moments: Any, target_moments: Any,
) -> None:  # fmt: skip
    """Add the moments of the expected counts over the blocks of a cover.

    Parameters
    ----------
    layout
        ``Cover.layout``. Its blocks number intervals from ``first_interval``, and all other arrays from 0.
    rank, left, right, offsets
        A cell's log expected count is ``left[l, i, :rank] @ right[0, j, :rank]`` plus the three ``offsets``
        of its source, target and interval.
    products
        (moments, 2): moment ``m`` is that of the product of these two columns of the features.
    """
    parts = rank + 1 + 2 * len(products)  # the exponents, the features and their sums
    space, own = np.empty(parts * _STRIDE + ROWS * PANEL + LANES, np.float32), np.empty((parts, ROWS), np.float32)
    _add_rate_moments(
        *(*layout, first_interval, rank, left, right, *offsets, products),
        *(source_features, target_features, source_moments, target_moments),
        *(space[-space.__array_interface__["data"][0] // 4 % LANES :], own),
    )


@kernel
def _add_rate_moments(
    blocks: Any, source_order: Any, target_order: Any, target_place: Any,
    patch_bounds: Any, patch_target: Any, patch_weight: Any, first_interval: int, rank: int, left: Any, right: Any,
    source_offset: Any, target_offset: Any, interval_offset: Any, products: Any,
    source_features: Any, target_features: Any, source_moments: Any, target_moments: Any, space: Any, own: Any,
) -> None:  # fmt: skip
    """``space`` is aligned room for a panel of targets, and ``own`` for the sources in hand."""
    moments, stride = len(products), _STRIDE
    exponents, features = ROWS * PANEL, ROWS * PANEL + (rank + 1) * stride  # offsets in space; the rates come first
    sums = features + moments * stride
    own_features, own_sums = rank + 1, rank + 1 + moments

    for block in range(len(blocks)):
        number, top, bottom, begin, end, weight, layers, patched = blocks[block]
        interval = np.uint64(number - first_interval)
        level = interval_offset[interval] + math.log(weight / layers)
        place = target_place[begin // target_place.shape[1]]
        of_source, of_target = interval % np.uint64(len(source_features)), interval % np.uint64(len(target_features))
        to_source, to_target = interval % np.uint64(len(source_moments)), interval % np.uint64(len(target_moments))
        for start in range(begin, end, PANEL):
            columns = min(PANEL, end - start)
            padded = -(-columns // LANES) * LANES
            for c in range(padded):
                j = np.uint64(target_order[np.uint64(start + min(c, columns - 1))])
                for k in range(rank):
                    space[np.uint64(exponents + k * stride + c)] = right[0, j, k]
                space[np.uint64(exponents + rank * stride + c)] = target_offset[j] * _LOG2_E if c < columns else -np.inf
                for m in range(moments):
                    value = (
                        target_features[of_target, j, products[m, 0]] * target_features[of_target, j, products[m, 1]]
                    )
                    space[np.uint64(features + m * stride + c)] = value
                    space[np.uint64(sums + m * stride + c)] = 0

            for row in range(top, bottom, ROWS):
                rows = min(ROWS, bottom - row)
                if weight > 1:  # a sample's nodes lie all over memory; the next block's follow these in the orders
                    for r in range(row - top, row - top + rows):
                        i = source_order[min(bottom + r, len(source_order) - 1)]
                        j = target_order[min(end + r, len(target_order) - 1)]
                        _prefetch_node(interval, i, left, source_offset, source_features, source_moments)
                        _prefetch_node(interval, j, right, target_offset, target_features, target_moments)
                        simd.prefetch(patch_bounds, i)
                for r in range(ROWS):
                    i = np.uint64(source_order[np.uint64(row + min(r, rows - 1))])
                    for k in range(rank):
                        own[k, r] = left[interval, i, k] * _LOG2_E
                    own[np.uint64(rank), r] = (source_offset[i] + level) * _LOG2_E if r < rows else -np.inf
                    for m in range(moments):
                        value = source_features[of_source, i, products[m, 0]]
                        own[np.uint64(own_features + m), r] = value * source_features[of_source, i, products[m, 1]]

                for c in range(0, padded, LANES):
                    tile = simd.add(simd.down(own, rank * ROWS), simd.across(space, exponents + rank * stride + c))
                    for k in range(rank):
                        other = simd.across(space, exponents + k * stride + c)
                        tile = simd.multiply_add(simd.down(own, k * ROWS), other, tile)
                    simd.store_tile(space, c * ROWS, simd.exp2(tile))

                for r in range(rows * patched):
                    i = source_order[row + r]
                    for patch in range(patch_bounds[i], patch_bounds[i + 1]):
                        c = place[patch_target[patch]] - start
                        if 0 <= c < columns:
                            space[(c // LANES * ROWS + r) * LANES + c % LANES] *= patch_weight[patch]

                for m in range(moments):
                    total, mine = simd.zero_tile(), simd.down(own, (own_features + m) * ROWS)
                    for c in range(0, padded, LANES):
                        tile = simd.load_tile(space, c * ROWS)
                        total = simd.multiply_add(tile, simd.across(space, features + m * stride + c), total)
                        simd.add_column_sums(space, sums + m * stride + c, tile, mine)
                    simd.store_row_sums(own, (own_sums + m) * ROWS, total)
                for r in range(rows):
                    i = np.uint64(source_order[np.uint64(row + r)])
                    for m in range(moments):
                        source_moments[to_source, i, m] += own[np.uint64(own_sums + m), r]

            for c in range(columns):
                j = np.uint64(target_order[np.uint64(start + c)])
                for m in range(moments):
                    target_moments[to_target, j, m] += space[np.uint64(sums + m * stride + c)]


@inlined
def _prefetch_node(interval: Any, node: int, factors: Any, offset: Any, features: Any, moments: Any) -> None:
    simd.prefetch(offset, node)
    _prefetch_row(factors, interval, node)
    _prefetch_row(features, interval, node)
    _prefetch_row(moments, interval, node)


@inlined
def _prefetch_row(array: Any, interval: Any, node: int) -> None:
    intervals, nodes, width = array.shape
    start = (np.int64(interval) * (intervals > 1) * nodes + node) * width
    for offset in range(start, start + width - 1, _LINE):
        simd.prefetch(array, offset)
    simd.prefetch(array, start + width - 1)


@kernel
def add_margins(source: Any, target: Any, count: Any, by_source: Any, by_target: Any) -> float:
    """Add each count to its source and its target, and return their sum."""
    total, cell, cells = 0.0, np.uint64(0), np.uint64(len(count))
    while cell < cells:
        node, run = source[cell], 0.0
        while cell < cells and source[cell] == node:
            run += count[cell]
            by_target[np.uint32(target[cell])] += count[cell]
            cell += np.uint64(1)
        by_source[node] += run
        total += run
    return total

"""Ranks and shrinkage, chosen by the likelihood of pairs that a trial fit has not seen.

Whole pairs are held out, not single events: real events come in runs on one pair, and a fit that merely
remembered its pairs would predict the rest of each run.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_lnet.model.counts import Counts
from stream_lnet.model.cover import Cover, choose_cover
from stream_lnet.model.factors import Factors
from stream_lnet.model.likelihood import log_likelihood
from stream_lnet.model.solver import Solution

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # steps of about a half, as smaller ones change the likelihood little
SHRINKAGES = tuple(2.0**power for power in range(-3, 8))  # bursty logs need many times the Poisson noise edge
_FIRST_RANK = 6
_FOLDS = 5
_ENOUGH_PAIRS = 1000  # held out with events; small networks use more folds to get there
_MASKED_PAIRS = 2_000_000  # in a larger network the list of held-out pairs would cost more than the fit
_MARGIN_NATS, _MARGIN_PER_EVENT = 2.0, 5e-4  # a smaller gain is luck, or not worth a larger model
_ROUNDS = 2  # over all choices; the best shrinkage and the best ranks depend on each other, but only mildly


class Choice(NamedTuple):
    """What is tuned."""

    node_rank: int
    temporal_rank: int
    shrinkage: float


Fitter = Callable[[Counts, tuple[int, ...], float], Solution]
"""A cold fit of some counts, at given ranks and shrinkage."""


def choose(counts: Counts, fitter: Fitter, ranks: tuple[int, ...] | None) -> tuple[tuple[int, ...], float]:
    """The shrinkage, and the ranks unless they are given, found by climbing along one of them at a time."""
    folds = list(_folds(counts))
    margin = _MARGIN_NATS + _MARGIN_PER_EVENT * counts.total * len(folds) / _FOLDS
    pairs = counts.pairs

    def shape(choice: Choice) -> tuple[int, ...]:
        return ranks or usable_ranks(counts, (choice.node_rank, choice.node_rank, choice.temporal_rank))

    @cache
    def score(sizes: tuple[int, ...], shrinkage: float) -> float:
        value = sum(fold.score(fitter(fold.train, sizes, shrinkage).factors) for fold in folds)
        return value if np.isfinite(value) else -np.inf

    def climb(choice: Choice, field: str, simplest_first: Sequence[float], margin: float) -> Choice:
        options = [choice._replace(**{field: value}) for value in simplest_first]  # type: ignore[arg-type]
        place = options.index(choice)
        return options[_climb(lambda k: score(shape(options[k]), options[k].shrinkage), len(options), place, margin)]

    node_ranks = _ladder(min(pairs.sources, pairs.targets))
    temporal_ranks = _ladder(counts.intervals)
    first = (max(rank for rank in ladder if rank <= _FIRST_RANK) for ladder in (node_ranks, temporal_ranks))
    choice = Choice(next(first), next(first), 1.0)
    if folds:
        choice = climb(choice, "shrinkage", SHRINKAGES[::-1], 0.0)
        for _ in range(0 if ranks else _ROUNDS):
            choice = climb(choice, "node_rank", node_ranks, margin)
            choice = climb(choice, "temporal_rank", temporal_ranks, margin)
            choice = climb(choice, "shrinkage", SHRINKAGES[::-1], 0.0)
    return shape(choice), choice.shrinkage


def usable_ranks(counts: Counts, ranks: tuple[int, ...]) -> tuple[int, ...]:
    """The ranks cut to the sizes: with fewer intervals than the temporal rank, say, that rank must fall."""
    first, second = min(ranks[0], counts.pairs.sources), min(ranks[1], counts.pairs.targets)
    return first, second, min(ranks[2], counts.intervals, first * second)


def _ladder(size: int) -> list[int]:
    return sorted({min(rank, size) for rank in RANKS})


def _climb(score: Callable[[int], float], length: int, place: int, margin: float) -> int:
    """Go on from `place` while that gains more than `margin`; else go back while within `margin` of the best."""
    start = place
    while place + 1 < length and score(place + 1) > score(place) + margin:
        place += 1
    if place == start:
        best = score(place)
        while place > 0 and (score(place - 1) > best - margin or best == -np.inf):
            place -= 1
            best = max(best, score(place))
    return place


@dataclass(frozen=True)
class _Fold:
    train: Counts
    scored: Counts  # the held-out pairs, or all pairs if the likelihood of `train` is to be taken off
    cover: Cover

    def score(self, factors: Factors) -> float:
        masked = self.train.pairs is not self.scored.pairs
        return log_likelihood(self.scored, factors, self.cover) - (log_likelihood(self.train, factors) if masked else 0)


def _folds(counts: Counts) -> Iterator[_Fold]:
    """Splits that leave events on both sides. A network of a few pairs may have none."""
    pairs, rng = counts.pairs, np.random.default_rng(0)
    keys, pair_of_cell = np.unique(pairs.key(counts.source, counts.target), return_inverse=True)
    masked = pairs.sources * pairs.targets <= _MASKED_PAIRS
    fold_of_pair = rng.integers(_FOLDS, size=pairs.sources * pairs.targets if masked else len(keys))
    fold_of_cell = (fold_of_pair[keys] if masked else fold_of_pair)[pair_of_cell]
    for fold in range(min(_FOLDS, -(-_ENOUGH_PAIRS * _FOLDS // len(keys)))):
        held = fold_of_cell == fold
        if held.all() or not held.any():
            continue
        if masked:
            source, target = np.divmod(np.flatnonzero(fold_of_pair == fold), pairs.targets)
            hidden = pairs.key(source, target) == source * pairs.targets + target  # an undirected pair has one key
            known = pairs.key(*pairs.held_out) if pairs.held_out else np.zeros(0, np.int64)
            source, target = np.divmod(np.union1d(pairs.key(source, target)[hidden], known), pairs.targets)
            train = replace(_cells(counts, ~held, 1.0), pairs=replace(pairs, held_out=(source, target)))
            yield _Fold(train, counts, choose_cover(counts))
        else:
            # So large a network is sparse, and a pair's absence says next to nothing. Thinning the pairs then
            # amounts to scaling every rate, and no list of them is needed.
            test = _cells(counts, held, 1 / _FOLDS)
            yield _Fold(_cells(counts, ~held, 1 - 1 / _FOLDS), test, choose_cover(test, seed=1))


def _cells(counts: Counts, keep: np.ndarray, exposure_share: float) -> Counts:
    bounds = np.r_[0, np.cumsum(keep)][counts.bounds]
    cells = counts.source[keep], counts.target[keep], counts.count[keep]
    return Counts(counts.pairs, *cells, bounds, counts.exposure * exposure_share)

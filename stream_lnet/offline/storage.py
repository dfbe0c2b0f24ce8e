"""The file of a fitted model: a NumPy archive of float arrays and one JSON header, read without pickle."""

import io
import json
import zipfile
from dataclasses import asdict, fields
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from stream_lnet.errors import CheckpointError
from stream_lnet.files import read_file, replace_file
from stream_lnet.model.estimate import Convergence, Estimate
from stream_lnet.model.factors import Factors
from stream_lnet.offline.inputs import Network
from stream_lnet.offline.names import Names

FORMAT, VERSION = "stream_lnet fit", 1
_FACTORS = [field.name for field in fields(Factors)]
_TIMES = ["edges", "volume_edges", "volume", "ceilings"]


def save(path: str | PathLike[str], network: Network, estimate: Estimate) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": network.kind,
        "self_loops": network.self_loops,
        "dated": network.dated,
        "sources": network.sources.ids.to_list(),
        "targets": network.targets.ids.to_list() if network.kind == "bipartite" else None,
        "shrinkage": estimate.shrinkage,
        "convergence": asdict(estimate.convergence),
    }
    arrays = {name: getattr(estimate.factors, name) for name in _FACTORS}
    arrays |= {name: getattr(estimate, name) for name in _TIMES}
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    replace_file(path, file.getvalue())


def load(path: str | PathLike[str]) -> tuple[Network, Estimate]:
    file = io.BytesIO(read_file(path))
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(_array(archive, "header").tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            if header["version"] > VERSION:
                raise CheckpointError(
                    f"{path} has format version {header['version']}, and this release reads up to {VERSION}: "
                    "upgrade stream-lnet"
                )
            return _restore(header, {name: _array(archive, name).astype(np.float64) for name in _FACTORS + _TIMES})
    except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise CheckpointError(f"{path} is damaged, or is not a model saved by stream_lnet: {error}") from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Read whole, since only then does the archive compare its checksum.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _restore(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Network, Estimate]:
    sources = Names(pl.Series(header["sources"]))
    targets = sources if header["targets"] is None else Names(pl.Series(header["targets"]))
    first, second, third = arrays["core"].shape
    intervals, steps = len(arrays["edges"]) - 1, len(arrays["volume_edges"]) - 1
    shapes = {
        "source_factors": (len(sources), first),
        "target_factors": (len(targets), second),
        "temporal_factors": (intervals, third),
        "source_effects": (len(sources),),
        "target_effects": (len(targets),),
        "interval_effects": (intervals,),
        "volume": (steps,),
        "ceilings": (intervals,),
    }
    for name, array in arrays.items():
        if array.shape != shapes.get(name, array.shape) or not np.isfinite(array).all():
            raise ValueError(f"its array {name} has the wrong shape, or is not finite")
    convergence = Convergence(**header["convergence"] | {"history": tuple(header["convergence"]["history"])})
    factors = Factors(*(arrays[name] for name in _FACTORS))
    times = {name: arrays[name] for name in _TIMES}
    return (
        Network(sources, targets, header["kind"], header["self_loops"], header["dated"]),
        Estimate(factors, shrinkage=header["shrinkage"], convergence=convergence, **times),
    )

"""A shard's checkpoint, as the records of its partition of the compacted state topic.

The key ``["network","part",n]`` holds chunk n of a part of that network's engine, and ``manifest`` holds the input
offsets and one checksum over itself and all chunks. A checkpoint writes only the chunks that changed, and tombstones
for those that are gone. All go into one transaction, so the newest record of each key always makes a whole.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec

from stream_lnet.errors import CheckpointError
from stream_lnet.kafka.publisher import Record
from stream_lnet.stream.engine import Engine
from stream_lnet.stream.settings import EngineSettings

VERSION = 1
MANIFEST = b"manifest"
CHUNK_BYTES = 512 * 1024  # half of what a broker takes by default


@dataclass(frozen=True)
class Owner:
    """The service that a checkpoint belongs to. Any other would misread its offsets."""

    topic: str
    group: str
    keyed: bool

    def __str__(self) -> str:
        return f"--topic {self.topic} --group {self.group}, {'with' if self.keyed else 'without'} --keyed"


class _Versioned(msgspec.Struct):
    version: int


class _Manifest(_Versioned):
    owner: Owner
    offsets: dict[int, int]  # by partition: the next to read
    chunks: int
    checksum: str = ""


class Checkpoints:
    """Knows what the state partition holds, and so what the next checkpoint must write."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._digests: dict[str, dict[str, list[int]]] = defaultdict(dict)  # by network, part and chunk
        self._chunks = 0
        self._sum = 0  # the XOR of all digests, which a change updates at its own cost alone

    def load(
        self, records: Mapping[bytes, bytes], settings: EngineSettings
    ) -> tuple[dict[str, Engine], dict[int, int]]:
        """The engines and offsets in the newest record of each key. Raises CheckpointError unless all is well."""
        manifest = _read_manifest(records)
        if manifest.owner != self._owner:
            raise CheckpointError(f"it was made with {manifest.owner}")
        if len(records) - 1 != manifest.chunks:
            raise CheckpointError(f"it is damaged: it should have {manifest.chunks} chunks and has {len(records) - 1}")
        found: dict[str, dict[str, list[bytes]]] = defaultdict(lambda: defaultdict(list))
        for (network, part, _), key in sorted((_read_key(key), key) for key in records.keys() - {MANIFEST}):
            found[network][part].append(records[key])
            self._digests[network].setdefault(part, []).append(self._count(_digest(key, records[key]), +1))
        if manifest.checksum != self._seal(manifest.offsets).checksum:
            raise CheckpointError("it is damaged: its checksum does not match")
        engines = {
            network: Engine.from_parts({part: b"".join(chunks) for part, chunks in parts.items()}, settings)
            for network, parts in found.items()
        }
        return engines, manifest.offsets

    def save(self, changed: Mapping[str, Engine], offsets: Mapping[int, int]) -> list[Record]:
        """The records that bring the partition up to date. If they are not committed, this object is of no more use."""
        records: list[Record] = []
        for network, engine in changed.items():
            stored = self._digests[network]
            parts = engine.to_parts(stored.keys())
            for part in sorted(stored.keys() - parts.keys()):
                records += self._replace(network, part, b"")
                del stored[part]
            for part, data in parts.items():
                if data is not None:  # otherwise it is stored, and cannot have changed
                    records += self._replace(network, part, data)
        return [*records, (MANIFEST, msgspec.json.encode(self._seal(offsets)))]

    def _replace(self, network: str, part: str, data: bytes) -> list[Record]:
        records: list[Record] = []
        old = self._digests[network].get(part, [])
        new = self._digests[network][part] = []
        for index, start in enumerate(range(0, len(data), CHUNK_BYTES)):
            key, chunk = _key(network, part, index), data[start : start + CHUNK_BYTES]
            new.append(self._count(_digest(key, chunk), +1))
            if new[index] not in old[index : index + 1]:
                records.append((key, chunk))
        for digest in old:
            self._count(digest, -1)
        return records + [(_key(network, part, index), None) for index in range(len(new), len(old))]

    def _count(self, digest: int, change: int) -> int:
        self._sum ^= digest
        self._chunks += change
        return digest

    def _seal(self, offsets: Mapping[int, int]) -> _Manifest:
        manifest = _Manifest(VERSION, self._owner, dict(sorted(offsets.items())), self._chunks)
        covered = [list(vars(self._owner).values()), list(manifest.offsets.items()), f"{self._sum:x}"]
        manifest.checksum = hashlib.sha256(json.dumps(covered).encode()).hexdigest()
        return manifest


def _read_manifest(records: Mapping[bytes, bytes]) -> _Manifest:
    if MANIFEST not in records:
        raise CheckpointError("it is damaged: it has no manifest")
    try:
        version = msgspec.json.decode(records[MANIFEST], type=_Versioned).version
        if version != VERSION:
            raise CheckpointError(f"it has format version {version}, and this release reads {VERSION}; upgrade")
        return msgspec.json.decode(records[MANIFEST], type=_Manifest)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CheckpointError(f"it is damaged: its manifest cannot be read ({error})") from None


def _key(network: str, part: str, index: int) -> bytes:
    return json.dumps([network, part, index], separators=(",", ":")).encode()


def _read_key(key: bytes) -> tuple[str, str, int]:
    try:
        return msgspec.json.decode(key, type=tuple[str, str, int])
    except (msgspec.DecodeError, UnicodeError):
        raise CheckpointError("it is damaged: it holds a record that is no chunk") from None


def _digest(key: bytes, chunk: bytes) -> int:
    digest = hashlib.sha256(key)
    digest.update(chunk)
    return int.from_bytes(digest.digest())

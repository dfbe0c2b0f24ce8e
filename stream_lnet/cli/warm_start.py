"""``run --start-from``: an engine that knows the routine already, from a saved monitor or an old log."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache, partial
from pathlib import Path

from stream_lnet.cli.field_options import FieldFlags
from stream_lnet.cli.options import LogFlags
from stream_lnet.errors import CheckpointError, InputError
from stream_lnet.files import read_file
from stream_lnet.messages.text import counted
from stream_lnet.stream.engine import Engine
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state.snapshot import MAGIC

log = logging.getLogger(__name__)


def warm_starts(given: Sequence[str], settings: EngineSettings, flags: FieldFlags) -> dict[str, Callable[[], bytes]]:
    """Return by network what makes its saved engine. No file is read until a first start asks for it."""
    starts = {}
    for text in given:
        network, _, name = ("", "", text) if "=" not in text or Path(text).exists() else text.partition("=")
        if network in starts:
            raise InputError("--start-from takes one file for each network: write NETWORK=FILE")
        starts[network] = cache(partial(_saved_engine, Path(name), settings, flags))
    return dict(starts)


def _saved_engine(path: Path, settings: EngineSettings, flags: FieldFlags) -> bytes:
    try:
        if not path.is_file() or not _is_saved(path):
            return _replayed(path, settings, flags)
        data = read_file(path)
        Engine.from_bytes(data, settings)
        return data
    except CheckpointError as error:
        raise InputError(f"--start-from {path}: {error}") from None
    except InputError as error:
        advice = "For a log that needs flags of its own, start from what `stream-lnet replay --save FILE` writes"
        raise InputError(f"--start-from: {str(error).rstrip('.')}. {advice}") from None


def _is_saved(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _replayed(path: Path, settings: EngineSettings, flags: FieldFlags) -> bytes:
    """Read the log with those flags of the topic that were given, and apply to logs too."""
    from stream_lnet.logs.log import open_log

    shared, usual = {each.name for each in fields(LogFlags)}, FieldFlags()
    given = {name: getattr(flags, name) for name, value in vars(usual).items() if getattr(flags, name) != value}
    options = LogFlags(**{name: value for name, value in given.items() if name in shared}).options()
    log.info(f"Learning from {path}.")
    with open_log([path], options, note=log.info, warn=log.warning) as events:
        engine = Engine(settings)
        bins = sum(update.events > 0 for update in engine.replay(events.batches(), events.bad.add_rejections))
        log.info(f"Learned {counted(bins, 'bin')} from {path}; {counted(len(events.bad), 'row')} rejected.")
    return engine.to_bytes()

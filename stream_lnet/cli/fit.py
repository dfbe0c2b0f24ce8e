"""The ``fit`` command."""

from typing import Annotated, Literal

from stream_lnet.cli.options import Json, KindFlags, LogFlags, Logs, Out, flag, parse_ranks
from stream_lnet.messages.text import counted


def fit(
    logs: Logs,
    reading: LogFlags,
    network: KindFlags,
    out: Out = None,
    as_json: Json = False,
    method: Annotated[
        Literal["default", "paper"], flag("'paper' is Zhang and Wang's Algorithm 1 as written.", "NAME", "Model")
    ] = "default",
    ranks: Annotated[str | None, flag("Sizes of the embeddings (default: from the data).", "R1,R2,R3", "Model")] = None,
    intervals: Annotated[int | None, flag("Merged intervals (default: from the data).", "N", "Model", min=1)] = None,
    bins: Annotated[int | None, flag("Small bins to merge (default: from the data).", "N", "Model", min=1)] = None,
) -> None:
    """Fit a finished log as a whole: its intervals, and the rate of every pair in each.

    Unlike replay it looks ahead, and needs no bin width. With --out it also saves the model.

    Examples:
        stream-lnet fit messages.csv --out results
        stream-lnet fit ratings.csv --source userId --target movieId --bipartite --ranks 8,8,3 --out results
    """
    import numpy as np

    from stream_lnet.cli import folder
    from stream_lnet.cli.reading import read_log
    from stream_lnet.cli.terminal import note, print_alert, progress, warn
    from stream_lnet.logs.outcome import Outcome
    from stream_lnet.offline import estimate
    from stream_lnet.offline.picture import picture_of
    from stream_lnet.stream.settings import EngineSettings

    kind, sizes = network.kind, parse_ranks(ranks)
    if out is not None:
        folder.make_folder(out, logs)
    with read_log(logs, reading) as log, progress("Fitting"):
        events, settings = log.events(), EngineSettings(bin_width=log.propose_width(), kind=kind)
        result = estimate.fit(
            *(events.source, events.target, events.time),
            count=events.count,
            undirected=network.undirected,
            bipartite=network.bipartite,
            method=method,
            ranks=sizes,
            intervals=intervals,
            bins=bins,
        )
        lengths = np.diff(result.intervals)
        merged = method == "default" or intervals is not None or not np.allclose(lengths, lengths[0])
        picture = picture_of(result, events, settings, merged)
        if out is not None:
            board, outcome = folder.board_for(log), Outcome()
            for update in picture.updates(events, settings.bin_width):
                board.on_update(update)
                outcome.add(update)
            folder.write_results(out, log, board, outcome, picture.embeddings)
            result.save(out / "model.npz")
    for alert in picture.alerts:
        print_alert(alert, as_json, log.dates, log.timezone)
    note(
        f"Fitted {counted(events.count.sum(), 'event')} in {counted(len(lengths), 'interval')}"
        + ", left unmerged as the paper's Table 1 advises" * (not merged and len(lengths) > 1)
        + f", at ranks {','.join(map(str, result.ranks))}."
    )
    if not result.convergence.converged:
        warn(f"the fit was still gaining when it stopped after {result.convergence.iterations} iterations.")
    if out is not None:
        note(f"Open {out / 'report.html'} for the picture; the tables and model.npz are beside it.")

"""Reads from the engine's parts what the page shows of an update. It changes none of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.insight import Forecasts, Insight, Trace
from stream_lnet.messages.text import counted
from stream_lnet.stream.forecast.series import MISSING, Keys, Measure, keys_of, parts_of
from stream_lnet.stream.incidents.incident import Incident
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.state.parts import Parts

_LABELS = {  # directed, undirected
    Measure.TOTAL: ("All events",) * 2,
    Measure.PAIR: ("Events from {} to {}", "Events between {} and {}"),
    Measure.SENT: ("Events from {}", "Events of {}"),
    Measure.RECEIVED: ("Events to {}", "Events of {}"),
    Measure.TARGETS: ("Nodes that {} contacts", "Partners of {}"),
    Measure.SOURCES: ("Nodes that contact {}", "Partners of {}"),
    Measure.STRAYS: ("Unlikely first contacts of {}",) * 2,
}


def insight_of(parts: Parts, step: Step | None, alerts: Sequence[Alert]) -> Insight:
    """Return the detail of an update, whose last ``step`` has been judged. That is None for a live silence."""
    forecaster, nodes, incidents = parts.forecaster, parts.window.nodes, parts.incidents
    names, cut = nodes.names(np.arange(nodes.slots)), incidents.regimes.open
    if step is None:
        watched = [(alert.id, keys_of([Measure.TOTAL])) for alert in alerts if alert == incidents.foreseen]
    else:
        watched = [(each.told.id, _telling(each)) for each in incidents.open if each.told]
    return Insight(
        names,
        tuple(parts.window.bins),
        parts.calibration.width,
        forecaster.undirected,
        forecaster.roles.role_of.copy(),
        cut.groups if cut else parts.groups.baseline.groups,  # a change is explained by the groups before it
        [trace for alert, keys in watched for trace in _traces(parts, names, alert, keys)],
        Forecasts(forecaster.table.keys.copy(), step.forecast.observed, step.forecast.expected) if step else None,
    )


def _telling(incident: Incident) -> Keys:
    """Return the series that tell its story: the first to fall, the first to rise, and the first to count partners."""
    if incident.is_network_wide:
        return keys_of([Measure.TOTAL])
    members = incident.changed
    if incident.told and incident.told.pattern != "strayed":  # first contacts would only repeat what the others say
        plain = parts_of(members["key"])[0] != Measure.STRAYS
        members = members[plain] if plain.any() else members
    kinds = np.where(parts_of(members["key"])[0] >= Measure.TARGETS, 0, members["sign"])
    return members["key"][np.sort(np.unique(kinds, return_index=True)[1])]


def _traces(parts: Parts, names: Sequence[str], alert: str, keys: Keys) -> Iterator[Trace]:
    forecaster, role_of = parts.forecaster, parts.forecaster.roles.role_of

    def label(role: int) -> str:
        if not forecaster.roles.pooled[role]:
            return names[role]
        members = np.flatnonzero((role_of == role) & (parts.window.activity > 0))
        if not len(members):
            return names[role]
        busiest = members[parts.window.activity[members].argmax()]
        return names[busiest] + f" (with {counted(len(members) - 1, 'replica')})" * (len(members) > 1)

    for key, row, measure, *ends in zip(keys, forecaster.table.find(keys), *parts_of(keys), strict=True):
        if row != MISSING:
            text = _LABELS[measure][forecaster.undirected].format(*(label(end) for end in ends if end >= 0))
            start, observed, expected = forecaster.table.history(row)
            yield Trace(alert, int(key), text, start.astype(np.float64) * parts.calibration.width, observed, expected)

"""The names that people give the columns of a log."""

import re
from collections.abc import Sequence

# For each role, tiers of names: a name of an earlier tier wins, and two of one tier are ambiguous.
_TIERS = {
    "source": (
        "source src from sender",
        "origin caller payer client orig origh fromnode node1 nodea u i ego head start startstation",
        "user customer buyer author actor visitor account",
    ),
    "target": (
        "target tgt dst dest destination to recipient receiver",
        "callee payee server resp resph tonode node2 nodeb v j alter tail end endstation",
        "item product movie seller merchant page song track",
    ),
    "time": (
        "time timestamp ts datetime eventtime eventtimestamp",
        "t date when epoch unixtime unixts unixtimestamp created createdat sent sentat occurredat eventdate "
        "starttime startedat startdate",
        "day year",
    ),
    "count": ("count counts cnt eventcount nevents numevents",),
}
_TIER_OF = {
    name: (role, tier) for role, tiers in _TIERS.items() for tier, names in enumerate(tiers) for name in names.split()
}
_TWO_SIDED_TIER = 2  # users and items are different things
_ID_ENDING = re.compile(r"(?:node|user|account|station)?(?:id|ip|name|addr|address|email|host|node|user|account)$")
_TIME_ENDING = re.compile(r"(?:utc|local|s|ms|us|ns|sec|seconds|millis)$")


def plain(name: str) -> str:
    """A name without case, spaces, punctuation, or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def role_of(name: str) -> tuple[str, float] | None:
    """The role that a column's name suggests, and its rank: the lower, the surer."""
    key = plain(name)
    if key in _TIER_OF:
        return _TIER_OF[key]
    for ending, roles in ((_TIME_ENDING, ("time",)), (_ID_ENDING, ("source", "target"))):
        match = ending.search(key, 1)
        role, tier = _TIER_OF.get(key[: match.start()], ("", 0)) if match else ("", 0)
        if role in roles:
            return role, tier + (0.25 if key.endswith(("id", "ip")) else 0.5)
    if "." in name and (inner := role_of(name.partition(".")[2])):  # a nested field
        return inner[0], inner[1] + 0.6
    return None


def roles_named(cells: Sequence[str]) -> set[str]:
    """The roles that a row would name if it were the header."""
    return {found[0] for found in map(role_of, cells) if found}


def are_two_sided(source: str, target: str) -> bool:
    """Whether two names suggest a bipartite network, as ``userId`` and ``movieId`` do."""
    return all(found and found[1] >= _TWO_SIDED_TIER for found in map(role_of, (source, target)))

"""What a stateful class hands over to be stored."""

from typing import Any, Protocol, TypeAlias

# A nested dict with text keys, of JSON values, lists and numeric NumPy arrays. Tuples come back as lists.
State: TypeAlias = dict[str, Any]


class Stateful(Protocol):
    """After `load`, a fresh instance continues bit for bit as the one that gave the state."""

    def state(self) -> State: ...

    def load(self, state: State) -> None: ...

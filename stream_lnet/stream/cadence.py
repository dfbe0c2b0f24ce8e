"""How often slow work is redone: in every bin at first, and then ever more seldom."""


def stride(age: int, longest: int) -> int:
    """Return the greatest power of two within ``age`` and ``longest``, and at least 1.

    Each stride divides the next, so no turn is passed over as they grow.
    """
    return 1 << max(min(age, longest).bit_length() - 1, 0)

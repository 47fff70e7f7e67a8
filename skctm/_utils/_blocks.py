"""Taking long arrays a part at a time."""

from collections.abc import Iterator


def blocks(length: int, size: int) -> Iterator[slice]:
    """Slices of `size`, or of 1 if that is less, which cover a length in order."""
    size = max(size, 1)
    return (slice(first, min(first + size, length)) for first in range(0, length, size))

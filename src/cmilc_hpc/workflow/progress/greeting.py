"""Snakemake prints one line before any logger can take its place: that which names its profiles."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

GREETING = "for setting default command line arguments."


class _Stream:
    """Passes on all but that line."""

    def __init__(self) -> None:
        self._stream, self._dropping = sys.stderr, False

    def write(self, text: str) -> int:
        dropped, self._dropping = self._dropping and text == "\n", text.endswith(GREETING)
        return len(text) if dropped or self._dropping else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def without_greeting() -> Iterator[None]:
    """Keep it from the user."""
    stream: Any = _Stream()
    with redirect_stderr(stream):
        yield

"""The names in pickles of formats 3 and 4. Only `pickle` imports this; see `upgrade_pickle`."""

from typing import Any, NamedTuple

from .hooks import upgrade_pickle

restore_tags = upgrade_pickle


class Entry(NamedTuple):
    manifold: Any
    label: str


class Record:
    entries: dict[str, Entry]

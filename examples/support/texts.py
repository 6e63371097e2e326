"""Texts as windows of tokens, split by passage."""

import argparse
import inspect
import random
import re
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor


def _reference_prose() -> str:
    """The language reference, without its code, grammar, tables and headings."""
    passages = "\n\n".join(topics.values()).split("\n\n")
    prose = [each for each in passages if each[:1].isalpha() and len(each.split()) >= 12]
    return "\n\n".join(" ".join(each.split()) for each in prose)


BUILT_IN = {"python-docs": _reference_prose, "python-source": lambda: inspect.getsource(argparse)}


def passages(name: str) -> list[str]:
    """The distinct paragraphs of a built-in text or a file; its lines, if it has few of those."""
    try:
        text = BUILT_IN[name]() if name in BUILT_IN else Path(name).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise SystemExit(
            f"Cannot read the text {name!r}: {error}. Give a UTF-8 file, or one of {[*BUILT_IN]}."
        ) from None
    parts = re.split(r"\n\s*\n", text)
    parts = parts if len(parts) >= 10 else text.splitlines()
    return list({" ".join(each.split()): each for each in parts if each.strip()}.values())


def split(name: str) -> dict[str, list[str]]:
    """Eight tenths of the passages to train on, one to choose settings, and one to test."""
    shuffled = passages(name)
    random.Random(0).shuffle(shuffled)
    tenth = len(shuffled) // 10
    return {
        "training": shuffled[2 * tenth :],
        "validation": shuffled[:tenth],
        "test": shuffled[tenth : 2 * tenth],
    }


def windows(tokenizer: Any, parts: list[str], length: int, name: str) -> Tensor:
    """`(count, length)` tokens."""
    tokens = tokenizer("\n\n".join(parts), verbose=False)["input_ids"]
    if len(tokens) < length:
        raise SystemExit(
            f"The text is too short: {name} has {len(tokens)} tokens, and a window needs {length}. "
            "Give a longer text with more paragraphs, or lower 'window'."
        )
    return torch.tensor(tokens).unfold(0, length, length)

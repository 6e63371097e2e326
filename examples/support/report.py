"""Tables and pictures."""

import itertools
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def to_ascii(text: str) -> str:
    """What a terminal with any code page can print."""
    text = unicodedata.normalize("NFKD", text.replace("±", "+/-").replace("π", "pi"))
    letters = "".join(each for each in text if not unicodedata.combining(each))
    return letters.encode("ascii", "backslashreplace").decode()


def aligned(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[to_ascii(str(cell)) for cell in line] for line in [header, *rows]]
    widths = [max(map(len, column)) for column in itertools.zip_longest(*lines, fillvalue="")]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def save_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = list(rows)
    path.write_text(markdown(header, rows), encoding="utf-8")
    print(f"{aligned(header, rows)}\nSaved {to_ascii(str(path))}")


def save_figure(path: Path, figure: Figure) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"Saved {to_ascii(str(path))}")


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The mean, and the standard deviation if there is more than one value."""
    deviation = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{deviation}"

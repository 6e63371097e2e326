"""Writes torch_stiefel_log/tuning.py as the header tuning.hpp, into the folder that is given."""

import runpy
import sys
from pathlib import Path

TABLE = Path(__file__).parents[1] / "torch_stiefel_log" / "tuning.py"


def write_header(folder: Path) -> None:
    lines = ["#pragma once", "#include <cstddef>", "namespace core::tuning {"]
    for name, value in runpy.run_path(str(TABLE)).items():
        if name.isupper():
            kind = "std::ptrdiff_t" if type(value) is int else "double"
            lines.append(f"constexpr {kind} {name.lower()} = {value};")
    lines.append("}\n")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "tuning.hpp").write_text("\n".join(lines))


if __name__ == "__main__":
    write_header(Path(sys.argv[1]))

"""The tables and the plots of the cache example."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from .report import save_figure, save_table, spread


@dataclass
class Scores:
    """One method's perplexities, each as a list over the ranks."""

    by_rate: dict[float, list[float]] = field(default_factory=dict)  # on validation text
    by_text: dict[str, list[list[float]]] = field(default_factory=dict)  # for each seed

    @property
    def best_rate(self) -> float:
        return min(self.by_rate, key=lambda rate: math.prod(self.by_rate[rate]))


def report(
    path: Path, shares: list[float], uncompressed: dict[str, float], results: dict[str, Scores]
) -> None:
    """`shares` are the ranks' sizes over that of the model's own cache."""
    rows = []
    for text, whole in uncompressed.items():
        for method, scores in results.items():
            cells = map(spread, zip(*scores.by_text[text], strict=True))
            rows.append([text, method, scores.best_rate or "", *cells, f"{whole:.1f}"])
    header = ["text", "method", "rate", *(f"{share:.1%}" for share in shares), "whole cache"]
    save_table(path.with_suffix(".md"), header, rows)

    tuned = {method: scores for method, scores in results.items() if len(scores.by_rate) > 1}
    figure = Figure(figsize=(10.5 if tuned else 6, 3.6), layout="constrained")
    by_size, *by_rate = figure.subplots(1, 1 + bool(tuned), squeeze=False)[0]
    (text, whole), percents = next(iter(uncompressed.items())), [100 * each for each in shares]
    for index, (method, scores) in enumerate(results.items()):
        style = {"color": f"C{index}", "marker": "osx+^"[index], "label": method}
        means = list(map(statistics.mean, zip(*scores.by_text[text], strict=True)))
        by_size.plot(percents, means, **style)
        if method in tuned:
            means = list(map(statistics.geometric_mean, scores.by_rate.values()))
            by_rate[0].loglog(list(scores.by_rate), means, **style)
            by_rate[0].set(xlabel="learning rate", ylabel="validation perplexity, mean over sizes")
            by_rate[0].set_xticks(list(scores.by_rate), map(str, scores.by_rate))
            by_rate[0].set_xticks([], minor=True)
    by_size.axhline(whole, color="grey", linestyle="--", label="whole cache")
    by_size.set(xlabel="size of the cache, %", ylabel="test perplexity", xticks=percents)
    by_size.legend()
    save_figure(path.with_suffix(".png"), figure)

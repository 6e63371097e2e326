"""Draws the pictures of the README and the page of concepts, with the library's own maps.

    python docs/site/pictures.py

The other pictures in docs/images are outputs of the examples and the benchmarks.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torch_stiefel_log as tsl

IMAGES = Path(__file__).parents[1] / "images"
BLUE, ORANGE, GREY, INK, PALE = "#1f66b5", "#d9620f", "#8a919c", "#22262b", "#edf1f7"
SPHERE = tsl.Stiefel()  # whose points are unit vectors, as frames (3, 1)

# The camera looks down on the equator at this angle. Its rows point right, up and at the viewer.
TILT = math.radians(24)
CAMERA = torch.tensor(
    [[0, 1, 0], [-math.sin(TILT), 0, math.cos(TILT)], [math.cos(TILT), 0, math.sin(TILT)]]
)
TIMES = torch.linspace(0, 1, 100)
ORIGIN = torch.zeros(3, 1)


def place(latitude, longitude):
    """A point of the sphere, from degrees."""
    a, b = math.radians(latitude), math.radians(longitude)
    return torch.tensor([[math.cos(a) * math.cos(b)], [math.cos(a) * math.sin(b)], [math.sin(a)]])


def ring(frame, radius=1.0):
    """A circle in the span of two orthonormal columns."""
    angles = 2 * math.pi * TIMES
    return radius * frame @ torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)


def seen(points):
    return (CAMERA @ points)[..., :2, 0].numpy()


class Scene:
    """One panel, which takes points `(..., 3, 1)`."""

    def __init__(self, axes, title, heights):
        self.axes = axes
        axes.set(xlim=(-1.3, 1.3), ylim=heights, aspect="equal")
        axes.set_title(title, fontsize=15, color=INK)
        axes.axis("off")

    def line(self, points, colour, style="-", width=2.5):
        self.axes.plot(*seen(points).T, style, color=colour, lw=width)

    def on_sphere(self, points, colour, width=2.5):
        """A curve, dotted where it is behind the sphere."""
        is_behind = (CAMERA @ points)[..., 2:, :] < 0
        self.line(points.masked_fill(is_behind, math.nan), colour, "-", width)
        self.line(points.masked_fill(~is_behind, math.nan), colour, ":", 0.7 * width)

    def dots(self, points, colour=INK, size=55, marker="o"):
        self.axes.scatter(*seen(points).T, s=size, color=colour, marker=marker, zorder=5)

    def arrow(self, start, end, colour):
        style = {"arrowstyle": "-|>", "color": colour, "lw": 2.5, "shrinkA": 0, "shrinkB": 0}
        self.axes.annotate("", seen(end), seen(start), arrowprops=style, annotation_clip=False)

    def label(self, point, text, offset, colour=INK):
        style = {"color": colour, "fontsize": 14, "ha": "center", "va": "center", "zorder": 6}
        self.axes.annotate(text, seen(point), offset, textcoords="offset points", **style)

    def sphere(self):
        self.axes.add_patch(Circle((0, 0), 1, facecolor=PALE, edgecolor=GREY))
        self.on_sphere(ring(torch.eye(3, 2)), "#c3cad4", 1)

    def disc(self, frame, colour, centre=ORIGIN, radius=1.0):
        self.axes.fill(*seen(centre + ring(frame, radius)).T, color=colour, alpha=0.16, lw=0)

    def frame(self, frame, colours=(ORANGE, BLUE)):
        for column, colour in zip(frame.split(1, -1), colours, strict=True):
            self.arrow(ORIGIN, column, colour)


def panels(*titles, heights=(-1.1, 1.2)):
    figure = Figure(figsize=(3.8 * len(titles), 0.6 + 1.45 * (heights[1] - heights[0])))
    figure.subplots_adjust(0, 0, 1, 0.9, 0)
    grid = figure.subplots(1, len(titles), squeeze=False)[0]
    return figure, *(Scene(axes, title, heights) for axes, title in zip(grid, titles, strict=True))


def geodesic_and_mean():
    figure, left, right = panels("An exact geodesic", "A Fréchet mean")
    x, y = place(5, -55), place(42, 62)
    u = SPHERE.logmap(x, y)
    left.sphere()
    left.line(torch.stack([x, y]), GREY, "--", 1.5)
    left.on_sphere(SPHERE.geodesic(TIMES, x, y), BLUE)
    left.arrow(x, x + u, ORANGE)
    left.dots(torch.stack([x, y]))
    left.label(x, "x", (2, -14))
    left.label(y, "y", (2, -15))
    left.label(x + u, "logmap(x, y)", (6, 11), ORANGE)
    left.label(place(8, 8), "a straight line\nleaves the sphere", (6, -6), "#626a76")

    points = torch.stack([place(*at) for at in [(5, -50), (62, -50), (55, 60), (8, 52), (-22, 0)]])
    mean = tsl.frechet_mean(SPHERE, points)
    right.sphere()
    for point in points:
        right.on_sphere(SPHERE.geodesic(TIMES, mean, point), BLUE, 1.8)
    right.dots(points)
    right.dots(mean, ORANGE, 330, "*")
    right.label(mean, "mean", (-36, 9), ORANGE)
    return figure


def kinds():
    figure, frame, flag, subspace = panels(
        "Stiefel: two vectors", "Flag: a line in a plane", "Grassmann: a plane", heights=(-0.8, 0.8)
    )
    x = SPHERE.orthonormalise(torch.cat([place(-8, 62), place(12, 170)], -1))
    frame.frame(x)
    frame.dots(ORIGIN)
    flag.disc(x, BLUE)
    flag.line(torch.stack([-x[:, :1], x[:, :1]]), ORANGE)
    subspace.disc(x, BLUE)
    for scene in (frame, flag, subspace):
        scene.axes.title.set_fontsize(19)
    return figure


def tangents():
    figure, scene = panels("")
    figure.set_size_inches(6.4, 3.6)
    scene.axes.set(xlim=(-1.3, 1.9), ylim=(-1.05, 1.25))
    x, u = place(90, 0), 1.45 * place(0, 72)
    end, projected = SPHERE.expmap(x, u), SPHERE.projx(x + u)
    scene.sphere()
    scene.disc(torch.eye(3, 2), ORANGE, x, 0.7)
    scene.line(torch.stack([x + u, projected]), GREY, "--", 1.5)
    scene.on_sphere(SPHERE.expmap(x, TIMES[:, None, None] * u), BLUE)
    scene.arrow(x, x + u, ORANGE)
    scene.dots(torch.stack([x, end]))
    scene.dots(projected, GREY)
    scene.label(x, "x", (-12, 3))
    scene.label(x + 0.75 * u, "u = logmap(x, y)", (48, 20), ORANGE)
    scene.label(end, "y = expmap(x, u)", (-70, -2), BLUE)
    scene.label(projected, "projx(x + u)", (-52, -4), "#626a76")
    return figure


def alpha():
    figure, inside, outside = panels(
        r"Within the span: $\sqrt{2\alpha}\,\theta$",
        r"Out of the span: $\theta$",
        heights=(-0.85, 0.85),
    )
    first, second, up = place(0, 55), place(0, 145), place(90, 0)
    x = torch.cat([first, second], -1)
    moves = {inside: torch.cat([second, -first], -1), outside: torch.cat([ORIGIN, up], -1)}
    for scene, u in moves.items():
        path = SPHERE.expmap(x, 0.55 * TIMES[:, None, None] * u)
        scene.disc(x, GREY)
        scene.disc(path[-1], BLUE)
        for column in path.split(1, -1):
            scene.line(column, INK, ":", 1.5)
        scene.frame(x, (GREY, GREY))
        scene.frame(path[-1])
        scene.label(path[len(path) // 2, :, 1:], "θ", (10, 9))
    return figure


def means():
    figure, left, right = panels("Averaging the entries", "The Fréchet mean of the lines")
    angles, signs = torch.tensor([0.3, 0.55, 0.8, 1.05]), torch.tensor([1, -1, 1, -1])
    vectors = CAMERA[:2].T @ (signs * torch.stack([angles.cos(), angles.sin()])).T.unsqueeze(-1)
    for vector in vectors:
        for scene in (left, right):
            scene.line(torch.stack([-vector, vector]), "#c3cad4", "-", 1.5)
        left.arrow(ORIGIN, vector, GREY)
    averages = {
        left: SPHERE.projx(vectors.mean(0)),
        right: tsl.frechet_mean(tsl.Grassmann(), vectors),
    }
    for scene, average in averages.items():
        scene.line(torch.stack([-average, average]), ORANGE, "-", 3)
    return figure


def far():
    figure, near, opposite = panels("Near: one clear shortest way", "Far: several ways compete")
    pairs = {near: (place(35, -35), place(25, 35)), opposite: (place(66, 180), place(-62, 5))}
    near.sphere()
    near.on_sphere(SPHERE.geodesic(TIMES, *pairs[near]), BLUE)
    x, y = pairs[opposite]
    opposite.sphere()
    u = SPHERE.logmap(x, y)
    long_way = u * (1 - 2 * math.pi / u.norm())
    for tangent, colour in ((u, BLUE), (long_way, ORANGE)):
        opposite.on_sphere(SPHERE.expmap(x, TIMES[:, None, None] * tangent), colour)
    opposite.label(ORIGIN, f"{u.norm():.2f}", (72, 8), BLUE)
    opposite.label(ORIGIN, f"{long_way.norm():.2f}", (-72, 8), ORANGE)
    for scene, ends in pairs.items():
        scene.dots(torch.stack(ends))
        for name, end in zip("xy", ends, strict=True):
            scene.label(end, name, (0, 13 if end[2] > 0 else -13))
    return figure


if __name__ == "__main__":
    for draw in (geodesic_and_mean, kinds, tangents, alpha, means, far):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=110, bbox_inches="tight")

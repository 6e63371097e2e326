"""Links each picture to its full size, and marks those that a phone should scroll."""

from pathlib import Path

import imagesize
from docutils import nodes

WIDE = 1000  # pixels; shrunk to a phone's width, such a plot cannot be read


def mark_pictures(app, tree):
    for picture in tree.findall(nodes.image):
        width, _ = imagesize.get(Path(app.srcdir, picture["uri"]))
        picture["width"] = f"{width}px"  # Sphinx links any picture that has a size
        picture["classes"] += ["wide"] * (width > WIDE)


def setup(app):
    app.connect("doctree-read", mark_pictures, priority=900)  # after the paths are resolved

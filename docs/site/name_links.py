"""Links each public name in backticks to the reference, so that the Markdown needs no markup."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

# A name, perhaps after "tsl." or a manifold "M.", and perhaps with its arguments.
NAME = re.compile(r"(?:tsl\.nn\.|tsl\.|M\.)?(\w+)(?:\(.*\))?")
UNLINKED = nodes.reference, nodes.title, addnodes.desc_signature


def targets(app):
    """Only the manifolds' methods, since those of the layers share their names."""
    return {
        name.rpartition(".")[2]: entry
        for name, entry in app.env.get_domain("py").objects.items()
        if entry.objtype in ("class", "exception", "function") or ".FrameManifold." in name
    }


def may_link(node):
    while node := node.parent:
        if isinstance(node, UNLINKED):
            return False
    return True


def link_names(app, tree, page):
    known = targets(app)
    for literal in list(tree.findall(nodes.literal)):
        match = NAME.fullmatch(literal.astext())
        if match and (entry := known.get(match[1])) and may_link(literal):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, literal.deepcopy())
            literal.replace_self(link)


def setup(app):
    app.connect("doctree-resolved", link_names)

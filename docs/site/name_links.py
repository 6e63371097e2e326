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


def is_code(node):
    """A docstring's types, such as a result's class, come as emphasis."""
    is_type = isinstance(node, nodes.emphasis) and node.astext()[:1].isupper()
    return is_type or isinstance(node, nodes.literal)


def link_names(app, tree, page):
    known = targets(app)
    for code in list(tree.findall(is_code)):
        match = NAME.fullmatch(code.astext())
        if match and (entry := known.get(match[1])) and may_link(code):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, code.deepcopy())
            code.replace_self(link)


def setup(app):
    app.connect("doctree-resolved", link_names)

"""Sphinx settings. Neither the build nor the built pages need the network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

import clustersurv

project = "clustersurv"
release = clustersurv.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False  # results live in private modules
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# Members are listed in api/, so no stub pages are generated.
numpydoc_show_class_members = False

html_title = f"clustersurv {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["_static"]
html_theme_options = {"page_width": "1120px", "sidebar_width": "240px"}


def write_mathml(writer, node):
    """Turn TeX into MathML now, so that a formula that does not parse is a build warning."""
    # docutils knows neither the size hints nor \dots, though both are good TeX.
    tex = re.sub(r"\\[Bb]igg?[lr]?\b", "", node.astext()).replace(r"\dots", r"\ldots")
    try:
        mathml = tex2mathml(tex, isinstance(node, nodes.math_block))
    except MathError as error:
        logging.getLogger(__name__).warning("%s", error, location=node)
    else:
        writer.body.append(re.sub("<mi>(log|exp)</mi>", r'<mi class="function">\1</mi>', mathml))
    raise nodes.SkipNode


def link_data_sets(app, page, source):
    """The page on the data lives beside them, and datasets.md brings it into the manual."""
    source[0] = source[0].replace("](../datasets/README.md", "](datasets.md")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", link_data_sets)

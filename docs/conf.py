"""Builds the manual into a site: sphinx-build -W docs build/site"""

import inspect
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

from ehdd_gym import __version__

project, release, author = "ehdd-gym", __version__, "The ehdd-gym contributors"
html_show_copyright = html_show_sourcelink = html_copy_source = html_use_index = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that links to headings work as they do on GitHub
smartquotes_action = "D"  # Dashes only, since quotes in the text are often Python's.

# Docstrings mark code with single backticks, and their `Args:` say what each argument takes.
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
# The site needs no extra but its own.
autodoc_mock_imports = ["torch", "stable_baselines3", "pettingzoo", "jax"]
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "ehdd-gym"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_math_renderer = "mathml"
copybutton_exclude = ".linenos, .gp, .go"

_ROOT = Path(__file__).parent.parent
# These pages of the site begin with a file from the project's own folder.
_ROOT_FILES = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}
# How links must change for that, in this order.
_MOVED_LINKS = {
    "](docs/": "](",
    "](../README.md": "](index.md",
    "](../CONTRIBUTING.md": "](contributing.md",
    "](CONTRIBUTING.md": "](contributing.md",
    "](../CHANGELOG.md": "](changelog.md",
    "](CHANGELOG.md": "](changelog.md",
    "](examples/": "](../examples/",
    "](LICENSE": "](../LICENSE",
    "](CITATION.cff": "](../CITATION.cff",
}


def _add_root_files(app: Sphinx, page: str, source: list[str]) -> None:
    if page in _ROOT_FILES:
        app.env.note_dependency(str(_ROOT / _ROOT_FILES[page]))
        source[0] = f"{(_ROOT / _ROOT_FILES[page]).read_text(encoding='utf-8')}\n{source[0]}"
    for link, moved in _MOVED_LINKS.items():
        source[0] = source[0].replace(link, moved)


def _write_math(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so an equation needs no script, and a faulty one fails the build."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _own_signature(app: Sphinx, kind: str, name: str, documented: Any, *rest: Any) -> tuple[str, None] | None:
    """A class would show the catch-all arguments of a parent that is mocked, or of one that has a `__new__`."""
    if kind != "class" or not (rest[1] or "").endswith(("*args, **kwargs)", "*arguments, **options)")):
        return None
    _, *parameters = inspect.signature(documented.__init__).parameters.values()
    return str(inspect.Signature([own.replace(annotation=own.empty) for own in parameters])), None


def _mark_sentences(app: Sphinx, page: nodes.document) -> None:
    """The style sheet keeps a short cell on one line. On a phone, it stacks the cells of a table of sentences."""
    for table in page.findall(nodes.table):
        cells = list(table.findall(nodes.entry))
        for cell in cells:
            if len(cell.astext()) > 25:
                cell["classes"].append("words")
        if any(len(cell.astext()) > 60 for cell in cells):
            table["classes"].append("sentences")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_root_files)
    app.connect("autodoc-process-signature", _own_signature)
    app.connect("doctree-read", _mark_sentences)
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))

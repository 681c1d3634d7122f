"""Sphinx extension: the script, formulas and buttons that every web page has."""

import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ExtensionError

#: The list of selectors whose boxes the theme measures, to make tab stops of those that scroll.
MEASURED = r'\["pre",[^]]*"\.pst-scrollable-table-container"\]'
NOTHING = '[":not(*)"]'


def load_all_of_mathjax(app: Sphinx, config: Config) -> None:
    """Printing typesets every formula at once, and cannot wait for a package to be fetched."""
    config.mathjax_path = "mathjax/tex-chtml-full.js"


def add_top_button(app: Sphinx, page: str, template: str, context: dict, doctree: Any) -> None:
    """In the header, since the theme's own floats over the text and the sliders."""
    context.setdefault("header_buttons", []).append(
        {
            "type": "javascript",
            "javascript": "window.scrollTo(0, 0)",
            "tooltip": "Back to top",
            "icon": "fas fa-arrow-up",
            "label": "top-button",
        }
    )


def stop_the_theme_measuring(app: Sphinx, error: Exception | None) -> None:
    """It would lay out the whole chapter, and has no setting. book.js measures what is in view."""
    if error is None and app.builder.format == "html":
        path = Path(app.outdir, "_static", "scripts", "pydata-sphinx-theme.js")
        script = path.read_text(encoding="utf-8") if path.exists() else ""
        script = re.sub(MEASURED, NOTHING, script)
        if NOTHING not in script:  # it is there already if an earlier build's script was kept
            raise ExtensionError(
                f"The theme has changed: {path} is missing, or lacks the list of boxes that it "
                "measures. Install the pydata-sphinx-theme of requirements.txt, or adapt MEASURED "
                "and this path in book/_ext/reading.py."
            )
        path.write_text(script, encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    # Before MathJax and the sliders, which then find the folds closed.
    app.add_js_file("book.js", priority=300, loading_method="defer")
    # The icons never change, so their script need not inspect every formula as it is typeset.
    app.add_js_file(None, body="window.FontAwesomeConfig = {observeMutations: false};")
    app.connect("config-inited", load_all_of_mathjax)
    app.connect("html-page-context", add_top_button, priority=600)
    app.connect("build-finished", stop_the_theme_measuring)
    return {"parallel_read_safe": True}

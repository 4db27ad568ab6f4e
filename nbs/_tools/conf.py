"""Sphinx settings for the pip-only renderer. The chapter list comes from _quarto.yml."""

from pathlib import Path
from typing import Any

import yaml

BOOK = yaml.safe_load((Path(__file__).parents[2] / "_quarto.yml").read_text(encoding="utf-8"))["book"]


def pages(parts: list[Any]) -> dict[str, list[str]]:
    return {part["part"]: [name.removesuffix(".ipynb") for name in part["chapters"]] for part in parts}


project = html_title = BOOK["title"]
author, copyright = "the vfp_nb contributors", "2026, MIT licence"
extensions = ["myst_nb"]
exclude_patterns = ["_html", "_doctrees", "jupyter_execute"]
myst_enable_extensions = ["dollarmath", "colon_fence"]
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
smartquotes = False  # they would turn the apostrophe of Lorenz '63 the wrong way
highlight_language = "python"
numfig = math_numfig = True  # one numbering of equations through the book
mathjax_path = "tex-svg-full.js"  # build.py puts it among the static files
mathjax3_config = {"options": {"enableMenu": False}}
html_theme = "sphinx_book_theme"
html_theme_options = {
    "secondary_sidebar_items": {"**": [], "reference/api": ["page-toc"]},
    "use_download_button": False,
    "use_fullscreen_button": False,
}
html_context = {
    "default_mode": "light",
    "parts": pages(BOOK["chapters"][1:]),
    "appendices": pages(BOOK["appendices"]),
}
templates_path = ["templates"]
html_sidebars = {"**": ["navbar-logo.html", "search-button-field.html", "contents.html"]}
html_static_path = ["book.css"]
html_css_files = ["book.css"]
html_copy_source = False
html_show_search_summary = False  # summaries are fetched, which a page opened from disk may not do


def offer_titles(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    context["title_of"] = lambda name: app.env.titles[name].astext()


def setup(app: Any) -> None:
    app.connect("html-page-context", offer_titles)

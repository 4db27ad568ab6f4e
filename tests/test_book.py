"""The rendered book, read offline in a browser. VFP_BOOK may name a finished Sphinx build to read."""

import ast
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

import pytest
import yaml
from helpers import ROOT

import vfp_nb as vfp

pytestmark = pytest.mark.slow
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
CONFIG = yaml.safe_load((ROOT / "_quarto.yml").read_text(encoding="utf-8"))
CHAPTERS, APPENDICES = (
    [name for part in parts for name in part["chapters"]]
    for parts in (CONFIG["book"]["chapters"][1:], CONFIG["book"]["appendices"])
)
NOTEBOOKS = ["index.ipynb", *CHAPTERS, *APPENDICES]
# Starting the theme and MathJax is most of a page's cost, so pages that would start them alike share a visit.
TURN = """async html => {
    const main = new DOMParser().parseFromString(html, "text/html").querySelector("main");
    window.MathJax?.typesetClear?.();
    document.querySelector("main").replaceWith(main);
    await Promise.allSettled([...main.querySelectorAll("img")].map(one => one.decode()));
    await window.MathJax?.typesetPromise?.([main]);
}"""
INSPECT = """async () => {
    await window.MathJax?.startup?.promise;
    document.querySelectorAll("details").forEach(one => one.open = true);
    const prose = (document.querySelector("article") ?? document.body).cloneNode(true);
    prose.querySelectorAll("pre, code, mjx-container, script").forEach(one => one.remove());
    return {
        prose: prose.textContent,
        code: [...document.querySelectorAll("article pre")].map(one => one.textContent).join("\\n"),
        badMaths: [...document.querySelectorAll("[data-mjx-error], mjx-container [fill=red]")].length,
        badImages: [...document.images]
            .filter(one => !one.naturalWidth || !one.alt.includes(" ")).map(one => one.src),
        links: [...document.links].map(one => one.getAttribute("href")),
        ids: [...document.querySelectorAll("[id]")].map(one => one.id),
        overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    };
}"""


def build(folder, **environment):
    subprocess.run(
        [sys.executable, ROOT / "nbs/_tools/build.py", folder], env=os.environ | environment, check=True
    )


def built_book(folder):
    if not os.environ.get("VFP_BOOK"):
        build(folder, VFP_RENDERER="sphinx")
        return folder
    book = (ROOT / os.environ["VFP_BOOK"]).resolve()
    assert (book / "searchindex.js").exists(), f"No book in {book}; run VFP_RENDERER=sphinx make book."
    sources = [ROOT / "_quarto.yml", *(ROOT / "nbs" / name for name in NOTEBOOKS)]
    newest = max(sources, key=lambda path: path.stat().st_mtime)
    assert newest.stat().st_mtime < (book / "searchindex.js").stat().st_mtime, (
        f"{newest} is newer than the book in {book}; run VFP_RENDERER=sphinx make book."
    )
    return book


def visits(book):
    """The pages, in groups that load the same scripts and styles from the same paths."""
    groups = {}
    for name in [*NOTEBOOKS, "search", "genindex"]:
        path = (book / name).with_suffix(".html")
        loads = re.findall(
            r'<(?:script[^>]* src|link rel="stylesheet"[^>]* href)="([^"]*)"',
            path.read_text(encoding="utf-8"),
        )
        groups.setdefault((path.parent, *loads), []).append(path)
    return groups.values()


@pytest.mark.skipif(BROWSER is None and "CI" not in os.environ, reason="needs Chromium on the PATH")
def test_every_page_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    book, problems, pages = built_book(tmp_path / "book"), [], {}
    with sync_playwright() as driver:
        page = (
            driver.chromium.launch(executable_path=BROWSER, args=["--disable-gpu"])
            .new_context(viewport={"width": 375, "height": 700}, offline=True)
            .new_page()
        )
        page.on(
            "console", lambda message: message.type == "error" and problems.append((page.url, message.text))
        )
        page.on("pageerror", lambda error: problems.append((page.url, str(error))))
        page.on(
            "request",
            lambda request: request.url.startswith("http") and problems.append((page.url, request.url)),
        )
        for first, *others in visits(book):
            page.goto(first.as_uri())
            pages[first] = page.evaluate(INSPECT)
            for path in others:
                page.evaluate(TURN, path.read_text(encoding="utf-8"))
                pages[path] = page.evaluate(INSPECT)
        page.goto((book / "search.html").as_uri() + "?q=Woodbury")
        page.wait_for_selector("#search-results a[href*='shrinkage']")
    for path, found in pages.items():
        leaks = re.findall(r"\\[a-zA-Z(\[]+|\$|:::|@eq-|\{#|\{eq\}|\]\(", found["prose"]) + re.findall(
            r"(?m)^#\|.*", found["code"]
        )
        problems += [
            (path, what)
            for what in (leaks, found["badMaths"], found["badImages"], max(found["overflow"], 0))
            if what
        ]
        for link in (urlsplit(urljoin(path.as_uri(), href)) for href in found["links"]):
            target = Path(unquote(link.path))
            if link.scheme == "file" and (
                target not in pages or (link.fragment and link.fragment not in pages[target]["ids"])
            ):
                problems.append((path, link.geturl()))
    assert all((book / name).with_suffix(".html") in pages for name in NOTEBOOKS)
    assert 'class="warning admonition"' in (book / "21_shrinkage.html").read_text(encoding="utf-8")
    reference = book / "reference/api.html"
    assert {"class-twin", "api-twin", "api-localization-sphere"} <= set(pages[reference]["ids"])
    assert re.search(r'toc-entry"><a [^>]*>Lorenz63</a>', reference.read_text(encoding="utf-8"))
    assert not problems, "\n".join(map(str, problems))


# Like Quarto, it looks for a book's chapters, then runs the project's script, and then writes the pages.
STAND_IN = """
import subprocess, sys, yaml
from pathlib import Path

assert sys.argv[1] == "render"
folder = Path(*sys.argv[2:])
config = yaml.safe_load((folder / "_quarto.yml").read_text())
project, book, names = config["project"], config["book"], []
if project["type"] == "book":
    parts = book["chapters"][1:] + book["appendices"]
    names = [book["chapters"][0], *(name for part in parts for name in part["chapters"])]
if missing := [name for name in names if not (folder / name).exists()]:
    sys.exit(f"Book chapter {missing[0]!r} not found")
if "pre-render" in project and subprocess.run([sys.executable, project["pre-render"]], cwd=folder).returncode:
    sys.exit(1)
polyfill = "https://cdnjs.cloudflare.com/polyfill/v3/polyfill.min.js?features=es6"
widgets = (
    '<script src="https://cdnjs.cloudflare.com/ajax/libs/require.js/2.3.6/require.min.js" defer></script>'
    '<script src="https://cdnjs.cloudflare.com/ajax/libs/jquery/3.5.1/jquery.min.js" defer></script>'
    "<script type='application/javascript'>define('jquery', [], () => window.jQuery)</script>"
)
maths = config["format"]["html"]["html-math-method"]["url"]
for name in names:
    page = (folder / project["output-dir"] / name).with_suffix(".html")
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f'<script src="{polyfill}"></script>{widgets}<script src="{maths}"></script>')
"""


@pytest.fixture
def quarto(tmp_path):
    """A stand-in for Quarto, which shows what the real one is handed."""
    (tmp_path / "stand_in.py").write_text(STAND_IN)
    command = tmp_path / "quarto"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{tmp_path}/stand_in.py" "$@"\n')
    command.chmod(0o755)
    return command


def test_quarto_is_used_when_it_is_on_the_path(quarto, tmp_path):
    build(tmp_path / "book", VFP_RENDERER="auto", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    texts = {}
    for name in NOTEBOOKS:
        page = (tmp_path / "book" / name).with_suffix(".html")
        [script] = re.findall(r'src="([^"]*)"', page.read_text())
        assert "jquery" not in page.read_text()
        assert (page.parent / script).stat().st_size > 1e6, f"{name} does not find MathJax"
        cells = json.loads((tmp_path / "_proc" / name).read_text())["cells"]
        for source in (cell["source"] for cell in cells):  # or Quarto drops the line breaks
            assert source == "".join(source).splitlines(keepends=True), name
        texts[name] = "\n".join("".join(cell["source"]) for cell in cells)
    # On the very first line, Quarto would take the heading for a title, and number it after all.
    assert [
        name for name in NOTEBOOKS if not re.search(r"\n# .* \{\.unnumbered\}\n", texts[name])
    ] == CHAPTERS
    assert "\n### Twin {#class-twin}\n" in texts["reference/api.ipynb"]
    assert not any("{#eq-" in texts[name] for name in APPENDICES)
    assert "\\tag{2}\n$$" in texts["api/models/runge_kutta.ipynb"]
    text = "\n".join(texts.values())
    assert "::: {.callout-warning}\n## A sign in the paper\n" in text and "\n> **" not in text
    labels = re.findall(r"\{#(eq-[\w-]+)\}", text)
    assert len(labels) == len(set(labels)) and set(re.findall(r"@(eq-[\w-]*\w)", text)) <= set(labels)
    assert set(re.findall(r"(?m)^#\| ([\w-]+)", text)) == {"code-fold", "code-summary", "fig-alt"}


def test_a_plain_quarto_render_says_to_run_make_book(quarto):
    result = subprocess.run([quarto, "render"], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode and "Run `make book`" in result.stderr
    assert "output-dir" not in CONFIG["project"], "Quarto may empty that folder before it runs the script."


LONG = '''class Gauge:
    """A gauge for °C.

    Parameters
    ----------
    limit : float
        Its end.
    """

    limit: float  # a comment

    def read(self):
        """Read it.

        Returns
        -------
        str
            A table.
        """
        return """Title

        Column
        ------
        """

    def reset(self):
        """Reset it.

        No other page says this.
        """'''
SHORT = '''class Gauge:
    """A gauge for °C."""

    limit: float  # a comment

    def read(self):
        """Read it."""
        return """Title

        Column
        ------
        """

    def reset(self):
        """Reset it.

        No other page says this.
        """'''


@pytest.fixture(scope="module")
def tools():
    return runpy.run_path(ROOT / "nbs/_tools/build.py")


def test_a_docstring_with_sections_is_cut_to_its_summary(tools):
    assert tools["summarized"](LONG) == SHORT


def test_a_chapter_shows_summaries_only(tools):
    cells = tools["staged"]("05_scores.ipynb").cells
    [shown] = [cell.source for cell in cells if "def klrh(" in cell.source]
    [function] = [node for node in ast.parse(shown).body if node.name == "klrh"]
    assert ast.get_docstring(function) == vfp.klrh.__doc__.splitlines()[0] and len(function.body) > 1

"""The rendered book, read offline in a browser."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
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
        links: [...document.links].map(one => one.href),
        ids: [...document.querySelectorAll("[id]")].map(one => one.id),
        overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    };
}"""


def build(folder, **environment):
    subprocess.run(
        [sys.executable, ROOT / "nbs/_tools/build.py", folder], env=os.environ | environment, check=True
    )


@pytest.mark.skipif(BROWSER is None and "CI" not in os.environ, reason="needs Chromium on the PATH")
def test_every_page_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    book, problems, pages = tmp_path / "book", [], {}
    build(book, VFP_RENDERER="sphinx")
    with sync_playwright() as driver:
        page = (
            driver.chromium.launch(executable_path=BROWSER)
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
        for path in sorted(book.rglob("*.html")):
            if "_static" not in path.parts:
                page.goto(path.as_uri())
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
        for link in map(urlsplit, found["links"]):
            target = Path(unquote(link.path))
            if link.scheme == "file" and (
                target not in pages or (link.fragment and link.fragment not in pages[target]["ids"])
            ):
                problems.append((path, link.geturl()))
    assert len(pages) > 70
    assert 'class="warning admonition"' in (book / "21_shrinkage.html").read_text(encoding="utf-8")
    assert not problems, "\n".join(map(str, problems))


def test_quarto_is_used_when_it_is_on_the_path(tmp_path):
    """A stand-in for Quarto shows what the real one is handed."""
    stand_in = tmp_path / "quarto"
    stand_in.write_text('#!/bin/sh\nmkdir "$2/_book" && echo "$1" > "$2/_book/index.html"\n')
    stand_in.chmod(0o755)
    build(tmp_path / "book", VFP_RENDERER="auto", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert (tmp_path / "book/index.html").read_text() == "render\n" and (
        tmp_path / "_proc/_quarto.yml"
    ).exists()
    text = "\n".join(
        "".join(cell["source"])
        for path in tmp_path.glob("_proc/**/*.ipynb")
        for cell in json.loads(path.read_text())["cells"]
    )
    assert "::: {.callout-warning}\n## A sign in the paper\n" in text and "\n> **" not in text
    labels = re.findall(r"\{#(eq-[\w-]+)\}", text)
    assert len(labels) == len(set(labels)) and set(re.findall(r"@(eq-[\w-]*\w)", text)) <= set(labels)
    assert set(re.findall(r"(?m)^#\| ([\w-]+)", text)) == {"code-fold", "code-summary", "fig-alt"}

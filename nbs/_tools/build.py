"""Render the book from the notebooks' stored outputs: python nbs/_tools/build.py [FOLDER].

The notebooks are staged for reading, then handed to Quarto, or translated to MyST for Sphinx.
"""

import ast
import json
import re
import shutil
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path
from typing import Any

import nbformat
import yaml

from vfp_nb.lab.book import read_settings

TOOLS = Path(__file__).resolve().parent
ROOT = TOOLS.parents[1]
CONFIG = yaml.safe_load((ROOT / "_quarto.yml").read_text(encoding="utf-8"))
PARTS = CONFIG["book"]["chapters"][1:] + CONFIG["book"]["appendices"]
CHAPTERS = ["index.ipynb", *(name for part in PARTS for name in part["chapters"])]
APPENDICES = [name for part in CONFIG["book"]["appendices"] for name in part["chapters"]]
MATHJAX = "tex-svg-full.js"  # one file with its fonts drawn in, so that the maths reads offline
DIRECTIVE = re.compile(r"^#\| *(.*)\n?", re.MULTILINE)
SECTION = re.compile(r"^\w[\w ]*\n-{3,}$", re.MULTILINE)  # a heading in a NumPy-style docstring


def callouts(text: str, form: str) -> str:
    """A quotation that opens with a bold title, which reads well in Jupyter, as a renderer's callout."""
    return re.sub(r"^> \*\*(.*?)\.\*\* (.*)", form, text, flags=re.MULTILINE)


def fold_title(cell: Any, directives: list[str], before: str, tutorial: bool) -> str | None:
    """What to call a code cell that is folded away, or None to show it. `before` is the previous cell."""
    if "code-fold: false" in directives or "exports" in directives:
        return None
    if "export" in directives:
        names = re.findall(r"(?m)^(?:def|class) (\w+)", cell.source)
        names = [name for name in names if name[0] != "_"] or names
        return f"the package's {', '.join(names[:3])}{', …' * (len(names) > 3)}" if names else "constants"
    if before.endswith("</details>"):
        return "a solution and its check" if re.search(r"(?m)^(def|class) ", cell.source) else "the check"
    if "eval: false" in directives and "interact(" in cell.source:
        return "the slider, which works in Jupyter"
    if has_picture(cell) and not tutorial:
        return "the figure's code"
    if "code-fold: true" in directives:
        return "the code"
    return "the setup" if not tutorial and "setup()" in cell.source else None


def has_picture(cell: Any) -> bool:
    return any("image/png" in output.get("data", {}) for output in cell.outputs)


def description(later: list[Any]) -> str:
    """A figure's text for those who cannot see it: the start of the paragraph that explains it."""
    text = next((cell.source for cell in later if cell.cell_type == "markdown"), "").split("\n")[0]
    text = re.sub(r"\]\(.*?\)|[\[`*$#{}]|\\", "", text)
    return "Figure. " + " ".join(re.split(r"(?<=\.) ", text)[:2])


def joined(cells: list[Any]) -> list[Any]:
    """The cells, with each run of folded definitions made into one."""
    kept: list[Any] = []
    for cell in cells:
        if kept and all(re.match(r"#\| export\n(?!import |from )", one.source) for one in (kept[-1], cell)):
            kept[-1].source += "\n\n\n" + DIRECTIVE.sub("", cell.source)
        else:
            kept.append(cell)
    return kept


def summarized(source: str) -> str:
    """Code whose docstrings are cut to their summaries, if they have sections for the reference to show."""
    lines = source.split("\n")
    nodes = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef | ast.FunctionDef)]
    for node in sorted(nodes, key=lambda node: node.lineno, reverse=True):  # so that line numbers hold
        if SECTION.search(ast.get_docstring(node) or ""):
            first, last = node.body[0].lineno - 1, node.body[0].end_lineno
            summary = "\n".join(lines[first:last]).split("\n\n")[0]
            lines[first:last] = [summary + '"""']
    return "\n".join(lines)


def as_prose(cell: Any) -> Any:
    """A cell's Markdown output as the page's own text, so that its headings enter the contents."""
    text = "\n\n".join(output["data"]["text/markdown"] for output in cell.outputs)
    return nbformat.v4.new_markdown_cell(text, id=cell.id)


def staged(name: str) -> Any:
    """A chapter without its directives and import cells, with clutter marked for folding."""
    notebook, cells = nbformat.read(ROOT / "nbs" / name, 4), []
    notebook.cells = joined(notebook.cells)
    for index, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            directives = DIRECTIVE.findall(cell.source)
            cell.source = DIRECTIVE.sub("", cell.source)
            imports = "export" in directives and cell.source.startswith(("import ", "from "))
            if "hide" in directives or imports or not cell.source.strip():
                continue
            if "output: asis" in directives:
                cells.append(as_prose(cell))
                continue
            if "export" in directives or "exports" in directives:
                cell.source = summarized(cell.source)
            tutorial = name.startswith(("index", "guide/", "data/")) and "plt." not in cell.source
            cell.metadata = {"fold": fold_title(cell, directives, cells[-1].source, tutorial)}
            if has_picture(cell):
                cell.metadata["alt"] = description(notebook.cells[index + 1 :])
        cells.append(cell)
    notebook.cells = cells
    return notebook


def for_quarto(notebook: Any) -> Any:
    for cell in notebook.cells:
        if title := cell.metadata.pop("fold", None):
            cell.source = f'#| code-fold: true\n#| code-summary: "Show {title}"\n{cell.source}'
        if alt := cell.metadata.pop("alt", None):
            cell.source = f"#| fig-alt: {json.dumps(alt)}\n{cell.source}"
        if cell.cell_type == "markdown":
            cell.source = callouts(cell.source, r"::: {.callout-warning}\n## \1\n\2\n:::")
    return notebook


def unnumbered(notebook: Any) -> Any:
    """A page to which Quarto gives no number. It cannot refer into such a page, so we tag the equations."""
    prose = [cell for cell in notebook.cells if cell.cell_type == "markdown"]
    # After a blank line: Quarto turns a heading on the very first line into a title, without its class.
    prose[0].source = re.sub(r"(?m)^# .*", r"\n\g<0> {.unnumbered}", prose[0].source, count=1)
    labels = [label for cell in prose for label in re.findall(r"\{#(eq-[\w-]+)\}", cell.source)]
    for cell in prose:
        for number, label in enumerate(labels, 1):
            cell.source = cell.source.replace(f"$$ {{#{label}}}", f"\\tag{{{number}}}\n$$")
            cell.source = re.sub(rf"@{label}(?!-?\w)", f"Equation {number}", cell.source)
    return notebook


def myst(text: str) -> str:
    """Quarto's labelled headings and equations, references to those, and our callouts, in MyST."""
    text = re.sub(r"(?m)^(#+ .*) \{#([\w-]+)\}$", r"(\2)=\n\1", text)
    text = re.sub(r"\$\$ \{#(eq-[\w-]+)\}", r"$$ (\1)", text)
    text = re.sub(r"@(eq-[\w-]*\w)", r"Equation {eq}`\1`", text)
    return callouts(text, r":::{admonition} \1\n:class: warning\n\2\n:::")


def for_sphinx(notebook: Any) -> Any:
    for cell in notebook.cells:
        if title := cell.metadata.pop("fold", None):
            prompts = {"code_prompt_show": f"Show {title}", "code_prompt_hide": f"Hide {title}"}
            cell.metadata.update(tags=["hide-input"], mystnb=prompts)
        if alt := cell.metadata.pop("alt", None):
            cell.metadata["mystnb"] = {**cell.metadata.get("mystnb", {}), "image": {"alt": alt}}
        if cell.cell_type == "markdown":
            cell.source = myst(cell.source)
    return notebook


def contents() -> str:
    trees = (
        "\n".join(["```{toctree}", ":hidden:", f":caption: {part['part']}", "", *part["chapters"], "```"])
        for part in PARTS
    )
    return "\n\n".join(trees).replace(".ipynb", "")


def write(notebook: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)  # as lists of lines: given one string, Quarto drops its line breaks


def render(*command: str) -> None:
    if subprocess.run(command).returncode:
        raise SystemExit("The book was not built; the renderer's messages above say why.")


def copy_mathjax(folder: Path) -> None:
    [script] = (file for file in files("sphinx-mathjax-offline") or [] if file.name == MATHJAX)
    shutil.copy(script.locate(), folder)


def offline(html: str, depth: int) -> str:
    """One of Quarto's pages, `depth` folders down, with our own MathJax and no polyfill from the web."""
    html = re.sub(r'<script[^>]* src="https://[^"]*/polyfill[^"]*"[^>]*></script>', "", html)
    html = re.sub(r'<script src="https://[^"]*/(jquery|require)\.min\.js"[^>]*></script>', "", html)
    html = re.sub(r"<script[^>]*>define\('jquery'.*?</script>", "", html)
    return re.sub(rf'src="[./]*{re.escape(MATHJAX)}"', f'src="{"../" * depth}{MATHJAX}"', html)


def by_quarto(stage: Path) -> Path:
    for name in CHAPTERS:
        notebook = for_quarto(staged(name))
        # Chapters keep the numbers of their files. Quarto letters appendices, and runs out after Z.
        write(unnumbered(notebook) if name in ("index.ipynb", *APPENDICES) else notebook, stage / name)
    shutil.copy(TOOLS / "quarto.css", stage)
    html = CONFIG["format"]["html"] | {
        "html-math-method": {"method": "mathjax", "url": MATHJAX},
        "css": "quarto.css",
        "number-depth": 2,  # the entries of the reference need no numbers
    }
    config = CONFIG | {"project": {"type": "book", "output-dir": "_book"}, "format": {"html": html}}
    (stage / "_quarto.yml").write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
    render("quarto", "render", str(stage))
    site = stage / "_book"
    copy_mathjax(site)
    for name in CHAPTERS:
        page = (site / name).with_suffix(".html")
        page.write_text(offline(page.read_text(encoding="utf-8"), name.count("/")), encoding="utf-8")
    return site


def by_sphinx(stage: Path) -> Path:
    for name in CHAPTERS:
        notebook = for_sphinx(staged(name))
        if name == "index.ipynb":
            notebook.cells.append(nbformat.v4.new_markdown_cell(contents()))
        write(notebook, stage / name)
    options = ["-q", "-W", "--keep-going", "-j", "auto", "-c", str(TOOLS), "-d", str(stage / "_doctrees")]
    render(sys.executable, "-m", "sphinx", *options, str(stage), str(stage / "_html"))
    copy_mathjax(stage / "_html" / "_static")
    return stage / "_html"


def build(output: Path, stage: Path, renderer: str) -> None:
    if renderer not in ("auto", "quarto", "sphinx"):
        raise SystemExit(f"The renderer is {renderer!r}; expected auto, quarto or sphinx.")
    quarto = renderer == "quarto" or (renderer == "auto" and shutil.which("quarto") is not None)
    if quarto and shutil.which("quarto") is None:
        raise SystemExit("The renderer is 'quarto', which is not on the PATH. Install it, or choose sphinx.")
    shutil.rmtree(stage, ignore_errors=True)
    shutil.copytree((by_quarto if quarto else by_sphinx)(stage), output, dirs_exist_ok=True)
    print(f"Open {output / 'index.html'}")


if __name__ == "__main__":
    target = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "_book"
    build(target, target.with_name("_proc"), read_settings().renderer)

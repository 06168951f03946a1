"""MkDocs hooks, so that the same pages read well in the repository and on the site.

The README, the licence and the examples lie outside docs/, and become pages here. Formulas, in a
``math`` block or written as $`x`$, become MathML, which browsers draw without a script.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PAGE_OF = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "CONTRIBUTING.md",
    ROOT / "LICENSE": "LICENSE.md",
    ROOT / "problems/cutest_like/README.md": "examples/sif.md",
    **{example: f"examples/{example.stem}.md" for example in EXAMPLES},
}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+")
DISPLAYED = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL)


def on_files(files, config):
    for source, page in PAGE_OF.items():
        text = source.read_text(encoding="utf-8")
        if source.suffix != ".md":
            text = f"# {source.name}\n\n````{source.suffix[1:] or 'text'}\n{text}````\n"
        file = File.generated(config, page, content=text)
        if page not in ("index.md", "CONTRIBUTING.md"):
            file.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(file)
    return files


def on_page_markdown(markdown, page, **_):
    folder = ROOT if page.file.src_uri in PAGE_OF.values() else ROOT / "docs"

    def relink(link):
        return PAGE_OF.get((folder / link[0]).resolve(), link[0].removeprefix("docs/"))

    markdown = LINK.sub(relink, markdown)
    return DISPLAYED.sub(lambda m: f'<div class="formula">{mathml(m[1], "block")}</div>', markdown)


def on_page_content(content, **_):
    return INLINE.sub(lambda formula: mathml(html.unescape(formula[1]), "inline"), content)


def mathml(latex, display):
    # The converter stretches named bars to the whole line's height; plain ones would split a table.
    latex = re.sub(r"\\[lr]vert", "|", re.sub(r"\\[lr]Vert", r"\\|", latex))
    markup = convert(" ".join(latex.split()), display=display)
    if unknown := re.search(r"\\[A-Za-z]+", markup):  # the converter passes these through
        raise PluginError(f"{unknown[0]} is not understood in the formula {latex}")
    return markup

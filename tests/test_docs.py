"""Run the examples of the README and the manual, a page at a time.

A ``python`` block is executed. In a ``console`` block each line that starts with ``largepen`` is
run, and must exit with 0 unless it ends with a comment such as ``# exit 1``. A block with the title
"Output" must have the words that the block before it printed; its numbers may differ, as times and
rounding do. REFRESH_OUTPUT=1 rewrites those blocks.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import textwrap

import pytest
from support import ROOT

from largepen.cli import main

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if page.exists()]
BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(?:\$ )?(?:\S*bin/)?largepen +(.*)$", re.MULTILINE)
LINK = re.compile(r"\]\(([^)#:\s]+)(?:#[^)]*)?\)")
OUTPUT = '```text title="Output"'
NUMBERS = re.compile(r"(?:\s*[-+]?\d[\d,.]*(?:e[-+]\d+)?\s*)+")
RELEASE = "854c72b"
EXTRAS = {"jax", "matplotlib", "mpi4py", "petsc4py", "sksparse", "cyipopt", "casadi", "pyomo"}
EXTRAS |= {"torch", "openmdao", "pyadjoint"}


def run_command(line):
    words = shlex.split(line, comments=True)
    words = words[: next((k for k, word in enumerate(words) if word in ("|", ">")), None)]
    try:
        code = main(words)
    except SystemExit as stop:
        code = stop.code
    expected = re.search(r"# exit (\d)", line)
    assert code == (int(expected[1]) if expected else 0), f"largepen {line}"


def run_block(block, page, namespace):
    """Returns what it prints."""
    body = textwrap.dedent(block[2])
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block[1] == "python":
            padding = "\n" * block.string.count("\n", 0, block.start(2))  # for tracebacks
            exec(compile(padding + body, str(page), "exec"), namespace)
        elif block[1] == "console":
            for line in COMMAND.findall(body.replace("\\\n", " ")):
                run_command(line)
    return printed.getvalue()


def words_of(output):
    return NUMBERS.sub(" # ", output).split()


def run_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    printed, refreshed = "", text
    for block in BLOCK.finditer(text):
        if not block[0].startswith(OUTPUT):
            printed = run_block(block, page, namespace)
        elif os.environ.get("REFRESH_OUTPUT"):
            lines = (textwrap.fill(line, 100) for line in printed.strip("\n").splitlines())
            refreshed = refreshed.replace(block[0], "\n".join([OUTPUT, *lines, "```"]), 1)
        else:
            assert words_of(block[2]) == words_of(printed), f"REFRESH_OUTPUT=1 shows\n{printed}"
    if refreshed != text:
        page.write_text(refreshed, encoding="utf-8")


def git(*arguments):
    """The output, which is empty where git or the history is absent."""
    if not shutil.which("git"):
        return ""
    command = ["git", "-C", ROOT, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8").stdout


def released_pages():
    files = git("ls-tree", "--name-only", RELEASE, "README.md", "docs/").split()
    return [file for file in files if file.endswith(".md")]


def run_in(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    for file in ROOT.glob("problems/**/*.SIF"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    try:
        run_page(page)
        if os.environ.get("REFRESH_OUTPUT"):
            run_page(page)  # so that the times shown leave out imports and compiling
    except ImportError as error:
        missing = getattr(error.__cause__ or error, "name", None) or ""
        if missing.partition(".")[0] not in EXTRAS:
            raise
        pytest.skip(f"the rest of the page needs {missing}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    run_in(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("file", released_pages())
def test_the_released_manual_runs_unchanged(file, tmp_path, monkeypatch):
    """A page with today's examples has run already; RELEASED_MANUAL=1 runs it all the same."""
    text, today = git("show", f"{RELEASE}:{file}"), ROOT / file
    same = today.exists() and BLOCK.findall(text) == BLOCK.findall(today.read_text("utf-8"))
    if same and not os.environ.get("RELEASED_MANUAL"):
        pytest.skip("today's page has the same examples")
    (tmp_path / today.name).write_text(text, encoding="utf-8")
    run_in(tmp_path / today.name, tmp_path, monkeypatch)


def test_the_api_reference_is_current():
    maker = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"](), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = LINK.findall(BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_and_the_site_list_every_page():
    readme, site = ((ROOT / name).read_text("utf-8") for name in ("README.md", "mkdocs.yml"))
    for page in ROOT.glob("docs/*.md"):
        assert f"](docs/{page.name})" in readme and f"- {page.name}\n" in site, page.name


@pytest.mark.parametrize(
    "example",
    [
        "```python\nassert 1 == 2\n```",
        "```console\n$ largepen info nothing\n```",
        f"```python\nprint('solved in 2 s')\n```\n{OUTPUT}\nstalled in 2 s\n```",
    ],
)
def test_a_broken_example_is_noticed(example, tmp_path, monkeypatch):
    monkeypatch.delenv("REFRESH_OUTPUT", raising=False)
    page = tmp_path / "page.md"
    page.write_text(f"```py\nnot run\n```\n\n{example}\n")
    with pytest.raises(AssertionError):
        run_page(page)

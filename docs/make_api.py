"""Write api.md from the docstrings of the public names. `make docs` runs this."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import largepen

PAGE = Path(__file__).with_name("api.md")
PACKAGE = Path(largepen.__file__).parent
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")

Definition = ast.FunctionDef | ast.ClassDef


def find(module: str, name: str) -> Definition:
    """A name's definition, from the source, since importing may need an extra or start MPI."""
    path = PACKAGE.joinpath(*module.split("."))
    source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    for node in ast.parse(source.read_text(encoding="utf-8")).body:
        if isinstance(node, Definition) and node.name == name:
            return node
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            return find(node.module.removeprefix("largepen."), name)
    raise LookupError(f"{source} does not define {name}")


def signature(name: str, function: ast.FunctionDef) -> str:
    arguments = function.args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    if any(ast.unparse(decorator).endswith("property") for decorator in function.decorator_list):
        return name
    return f"{name}({re.sub(r'^(self|cls)(, |$)', '', ast.unparse(arguments))})"


def markdown(docstring: str) -> Iterator[str]:
    """The paragraphs of a numpydoc docstring."""
    summary, *rest = HEADING.split(inspect.cleandoc(docstring).replace("``", "`"))
    yield summary.strip()
    for heading, text in zip(rest[::2], rest[1::2], strict=True):
        yield f"**{heading}**"
        if heading in LISTS:
            yield "\n".join(map(bullet, re.split(r"\n(?=\S)", text.strip())))
        else:
            yield f"```text\n{text.strip()}\n```" if ">>>" in text else text.strip()


def bullet(entry: str) -> str:
    head, _, text = entry.partition("\n")
    name, _, kind = head.partition(" : ")
    line = f"`{name}`" + f" ({kind})" * bool(kind) + f": {' '.join(text.split())}" * bool(text)
    return textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ")


def describe(name: str, node: Definition, level: int) -> Iterator[str]:
    yield f"{'#' * level} {name}"
    members = [m for m in node.body if isinstance(m, ast.FunctionDef)]
    is_class = isinstance(node, ast.ClassDef)
    for call in [m for m in members if m.name == "__init__"] if is_class else [node]:
        yield f"```text\n{textwrap.fill(signature(name, call), 100, subsequent_indent='    ')}\n```"
    yield from markdown(ast.get_docstring(node))
    for member in members * is_class:
        if not member.name.startswith("_") and ast.get_docstring(member):
            yield from describe(f"{name}.{member.name}", member, level + 1)


def gallery() -> Iterator[str]:
    yield "## gallery"
    yield from markdown(largepen.gallery.__doc__)
    for name in largepen.gallery.__all__:
        yield from describe(f"gallery.{name}", find("gallery", name), 3)
    for name in largepen.gallery.names():
        home = largepen.gallery.builder(name).__module__.removeprefix("largepen.")
        yield from describe(f"gallery.{name}", find(home, name), 3)


def page() -> str:
    names = sorted(largepen._HOMES, key=str.lower)
    parts = [
        "# API reference",
        "Every public name of `largepen`. `make docs` writes this page from the docstrings.",
        textwrap.fill(
            ", ".join(f"[`{name}`](#{name.lower()})" for name in [*names, "gallery"]), 100
        ),
    ]
    for name in names:
        parts += describe(name, find(largepen._HOMES[name], name), 2)
    return "\n\n".join([*parts, *gallery()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""MkDocs hooks: the pages made from outside docs/, the links to them, and the equations."""

import base64
import html
import importlib
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PUBLIC_MODULES = ("jaxdoa", "jaxdoa.io", "jaxdoa.experiments", "jaxdoa.plot")

_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_CODE_BLOCK = re.compile(r"(^```.*?^```)", re.M | re.S)
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the examples, the notebooks and the reference."""
    for address, content in _generated():
        files.append(File.generated(config, address, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository, where the files lie differently."""
    address = page.file.src_uri
    folder = _folder_in_repository(address)

    def relink(link: re.Match[str]) -> str:
        target = _address_on_site(posixpath.normpath(posixpath.join(folder, link[0])))
        return posixpath.relpath(target, posixpath.dirname(address) or ".")

    parts = _CODE_BLOCK.split(markdown)
    parts[::2] = [_LINK.sub(relink, text) for text in parts[::2]]
    return "".join(parts)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML by themselves, so the site needs no script from the network."""

    def typeset(equation: re.Match[str]) -> str:
        display = "block" if equation[1] == "div" else "inline"
        return convert(html.unescape(equation[2]), display=display)

    return _EQUATION.sub(typeset, content)


def _generated() -> Iterator[tuple[str, str | bytes]]:
    yield _address_on_site("README.md"), (ROOT / "README.md").read_text("utf-8")
    for path in (ROOT / "examples").glob("*.toml"):
        yield f"examples/{path.name}", path.read_bytes()
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        yield from _notebook(path)
    for module in PUBLIC_MODULES:
        entries = (f"::: {module}.{name}" for name in _public_names(module))
        yield f"reference/{module}.md", "\n\n".join([f"# {module}", *entries])


def _public_names(module: str) -> list[str]:
    names = importlib.import_module(module).__all__
    return sorted((x for x in names if f"{module}.{x}" not in PUBLIC_MODULES), key=str.lower)


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """Its figures and its page, from the outputs that are stored in it."""
    blocks = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(blocks)}.png"
                yield f"notebooks/{name}", base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The figure that the code above draws]({name})")
            else:
                text = "".join(output["text"] if "text" in output else data["text/plain"])
                blocks.append(f"```{{.text .output .no-copy}}\n{text.rstrip()}\n```")
    yield _address_on_site(f"notebooks/{path.name}"), "\n\n".join(blocks)


def _address_on_site(path: str) -> str:
    if path == "README.md":
        return "start.md"
    return re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/"))


def _folder_in_repository(address: str) -> str:
    if address == _address_on_site("README.md"):
        return "."
    return "notebooks" if address.startswith("notebooks/") else "docs"

"""MkDocs hooks that add the pages which are not in docs/, and keep the site to one host.

Every link is written for the repository, so that the pages work as plain Markdown. Here each is
pointed at the place that its target has in the site.
"""

import base64
import json
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
log = logging.getLogger("mkdocs.hooks")

# For each page of the reference: its title, its guide, and the modules whose names it holds.
REFERENCE = {
    "search": ("Search", "choosing.md", ("search", "plotting")),
    "metrics": ("Metrics", "choosing.md#metrics", ("metrics",)),
    "mechanisms": ("Mechanisms", "api.md#mechanisms", ("mechanisms", "pairs")),
    "laws": ("Laws", "api.md#laws-of-the-rate", ("laws",)),
    "accounting": ("Accounting", "accounting.md", ("accounting",)),
    "release": ("Release and files", "release.md", ("secure", "files")),
    "apps": ("Statistics of records", "applications.md", ("apps",)),
    "interop": ("Other libraries", "interop.md", ("interop",)),
}
# The pages from outside docs/: the path in the repository, and that in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "notebooks/README.md": "notebooks/README.md",
    **{f"notebooks/{p.name}": f"notebooks/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")},
}


def public_names() -> dict[str, str]:
    """Map each public name to the top-level module that it comes from, without importing any."""

    def exports(stub: str) -> list[tuple[str, str]]:
        return re.findall(r"^from \.(\w+)\S* import (\w+) as", (ROOT / stub).read_text(), re.M)

    names = {name: module for module, name in exports("r2dpjax/__init__.pyi")}
    names |= {f"interop.{name}": "interop" for name in ("Accountant", "from_dp_event")}
    return names | {f"apps.{name}": "apps" for _, name in exports("r2dpjax/apps/__init__.pyi")}


def reference_pages() -> Iterator[tuple[str, str]]:
    """Yield the path and the Markdown of each page of the reference."""
    names, overview = public_names(), (ROOT / "docs/api.md").read_text(encoding="utf-8")

    def place(name: str) -> tuple[bool, int]:
        """Put functions before classes, each in the order of the API page."""
        mention = re.search(rf"`{name}\b", overview)
        return name.split(".")[-1][0].isupper(), mention.start() if mention else len(overview)

    for stem, (title, guide, modules) in REFERENCE.items():
        here = sorted((name for name, module in names.items() if module in modules), key=place)
        entries = [f"::: r2dpjax.{name}" for name in here]
        package = f"r2dpjax.{stem}" if stem in ("apps", "interop") else "r2dpjax"
        intro = (
            f"[The guide](../{guide}) shows these names in use, and the "
            "[conventions](../api.md#conventions) hold for all of them. To run an example, "
            f"first import the name that it describes from `{package}`."
        )
        yield f"reference/{stem}.md", "\n\n".join([f"# {title}", intro, *entries])
    for module in set(names.values()).difference(*(page[2] for page in REFERENCE.values())):
        log.warning("no page of the reference holds r2dpjax.%s: add it to REFERENCE", module)


def notebook_files(source: str, target: str) -> Iterator[tuple[str, str | bytes]]:
    """Yield a notebook's stored figures, and then its page. Nothing is executed."""
    parts = []
    for number, cell in enumerate(json.loads((ROOT / source).read_bytes())["cells"]):
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for index, output in enumerate(cell.get("outputs", ())):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                figure = f"{target.removesuffix('.md')}-{number}-{index}.png"
                yield figure, base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The figure that the code above draws]({Path(figure).name})")
            else:
                printed = "".join(data["text/plain"]).rstrip()
                parts.append(f"```{{.text .output .no-copy}}\n{printed}\n```")
    yield target, "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, CONTRIBUTING.md, the notebooks and the reference."""
    added: dict[str, str | bytes] = dict(reference_pages())
    for source, target in OUTSIDE.items():
        if source.endswith(".ipynb"):
            added.update(notebook_files(source, target))
        else:
            added[target] = (ROOT / source).read_text(encoding="utf-8")
    for path, content in added.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links into the site, and link the API page's names to the reference."""
    here, names = page.file.src_uri, public_names()
    source = next((old for old, new in OUTSIDE.items() if new == here), f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = OUTSIDE.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    def linked(code: re.Match[str]) -> str:
        is_argument = code[0] in ("`epsilon`", "`delta`")
        return (
            f"[{code[0]}][r2dpjax.{code[1]}]" if code[1] in names and not is_argument else code[0]
        )

    markdown = re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", moved, markdown)
    return re.sub(r"`([\w.]+)(\([^`]*\))?`", linked, markdown) if here == "api.md" else markdown


def on_post_page(html: str, page: Page, **_: object) -> None:
    """Fail the build if a page would load a script, style, font or picture from another host."""
    for url in re.findall(r'<(?!a\b)\w+\b[^<>]*\b(?:src|href)="((?:\w+:)?//[^"]*)', html):
        log.warning("%s loads %s from another host", page.file.src_uri, url)

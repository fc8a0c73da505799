"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import html
import logging
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
_MATH_FENCE = re.compile(r"```math\n(.*?)\n```", re.DOTALL)
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_log = logging.getLogger("mkdocs.hooks")  # a warning here fails a strict build


def _outside_files() -> dict[str, Path]:
    """Files beyond docs/ that are pages too, by their names in the site."""
    sources = [*sorted((ROOT / "examples").glob("*.py")), ROOT / "CITATION.cff"]
    pages = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
    return pages | {f"source/{path.stem}.md": path for path in sources}


def on_files(files: Any, config: Any) -> Any:
    for name, path in _outside_files().items():
        text = path.read_text()
        if path.suffix != ".md":
            text = f"# {path.relative_to(ROOT)}\n\n```{'python' if path.suffix == '.py' else 'yaml'}\n{text}```\n"
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name, outside = page.file.src_uri, _outside_files()
    folder, names = outside.get(name, ROOT / "docs" / name).parent, {path: name for name, path in outside.items()}

    def in_site(link: re.Match[str]) -> str:
        target = (folder / link[0]).resolve()
        if target not in names and not target.is_relative_to(ROOT / "docs"):
            return link[0]
        found = names.get(target) or target.relative_to(ROOT / "docs").as_posix()
        return posixpath.relpath(found, posixpath.dirname(name) or ".")

    if name.startswith("source/"):
        return markdown
    return _MATH_FENCE.sub(lambda fence: f"\n$$\n{fence[1]}\n$$\n", _LINK.sub(in_site, markdown))


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Equations become MathML, which browsers typeset with no script and no network."""

    def typeset(found: re.Match[str]) -> str:
        latex, is_block = html.unescape(found[2]).strip(), found[1] == "div"
        # The converter knows aligned rows only as an array.
        latex = latex.replace(r"\begin{aligned}", r"\begin{array}{rl}").replace(r"\end{aligned}", r"\end{array}")
        latex = re.sub(r"\\(log|exp|cos)\b", r"\\,\g<0>\\,", latex)  # nor does it space a function's name
        mathml = convert(latex, display="block" if is_block else "inline")
        if "\\" in mathml:
            _log.warning("%s: part of this equation cannot be typeset: %s", page.file.src_uri, latex)
        return f'<div class="equation">{mathml}</div>' if is_block else mathml

    for paragraph in re.findall(r"<p>(.*?)</p>", content, re.DOTALL):
        if re.search(r"\n(- |\||1\. )", paragraph):
            _log.warning("%s: a list or a table needs a blank line before it: %.60s", page.file.src_uri, paragraph)
    return _MATH.sub(typeset, content)

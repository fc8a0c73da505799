"""Make the manual's and the README's tables and curves from the raw figures: `python benchmarks/manual.py`."""

import re
from pathlib import Path

import comparison_tables
import headline
import learning_tables
import paper_tables
import raw
import run_tables
import search_tables

PAGES = (raw.ROOT / "README.md", *sorted((raw.ROOT / "docs").glob("*.md")))
_BLOCK = re.compile(r"<!-- (?P<name>[^\n]+?) -->\n.*?<!-- end -->", re.DOTALL)


def filled_pages() -> dict[Path, str]:
    """Each page, with what stands between `<!-- name -->` and `<!-- end -->` made anew."""
    makers = (headline, paper_tables, learning_tables, search_tables, comparison_tables, run_tables)
    blocks = {name: block for maker in makers for name, block in maker.blocks().items()}

    def fill(found: re.Match[str]) -> str:
        return f"<!-- {found['name']} -->\n\n{blocks[found['name']]}\n<!-- end -->"

    return {path: _BLOCK.sub(fill, path.read_text()) for path in PAGES}


def write() -> None:
    for path, page in filled_pages().items():
        path.write_text(page)


if __name__ == "__main__":
    write()
    comparison_tables.draw(raw.ROOT / "docs" / "pictures")

"""Rewrites the generated parts of the performance page, and the chart beside it."""

import sys
from pathlib import Path

from . import chart, tables
from .results import Results


def rewrite(page: Path, results: Results) -> None:
    text = page.read_text()
    for name, section in tables.sections(results).items():
        start, end = f"<!-- generated: {name} -->", "<!-- end -->"
        before, _, rest = text.partition(start)
        _, found, after = rest.partition(end)
        if not found:
            sys.exit(f"error: {page} has no place for the {name}\n  fix: add the lines {start} and {end}")
        text = f"{before}{start}\n{section}\n{end}{after}"
    page.write_text(text)
    page.with_suffix(".svg").write_text(chart.draw(results))

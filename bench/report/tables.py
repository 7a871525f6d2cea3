"""The results as Markdown, aligned so that a terminal shows them well too."""

from math import floor, log10

from .results import Results, Series, middle
from .targets import TARGETS


def number(value: float) -> str:
    """To three significant digits."""
    if value == 0:
        return "0"
    places = 2 - floor(log10(abs(value)))
    return f"{round(value, places):,.{max(places, 0)}f}"


def quantity(value: float, unit: str) -> str:
    if not unit:
        return f"{value:g}"
    return number(value) + (unit if unit.startswith("/") else f" {unit}")


def table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def verdicts(results: Results) -> str:
    measures, rows = results.measures(), []
    for target in TARGETS:
        contenders = measures.get(target.measure)
        if contenders is None:
            continue
        reached, unit = target.reached(contenders), contenders[target.contender]["unit"]
        if target.against:
            bound, value = f"{target.bound:g} × {target.against}", f"{reached:.2f} ×"
        else:
            bound, value = f"{target.bound:g} {unit}".strip(), quantity(reached, unit)
        subject = "" if target.contender == "pg-tide" else f" ({target.contender})"
        verdict = "met" if target.is_met_by(reached) else "**missed**"
        rows.append([target.measure + subject, f"{target.side} {bound}", value, verdict])
    return table(["Measure", "Target", "Measured", "Verdict"], rows)


def spread(series: Series) -> str:
    low, high = min(series["values"]), max(series["values"])
    return f"{number(low)} to {number(high)}" if low != high else ""


def figures(results: Results) -> str:
    rows = []
    for measure, contenders in results.measures().items():
        for index, (name, series) in enumerate(contenders.items()):
            median = quantity(middle(series), series["unit"])
            rows.append(["" if index else measure, name, median, spread(series), str(len(series["values"]))])
    return table(["Measure", "Contender", "Median", "Spread", "Rounds"], rows)


def provenance(results: Results) -> str:
    groups: dict[str, list[str]] = {}
    for name, run in results.runs.items():
        groups.setdefault(f"{run['mode'].capitalize()} run of {run['date']} on {run['machine']}", []).append(name)
    lines = []
    for heading, names in groups.items():
        times = ", ".join(f"{name} {results.runs[name]['seconds']}" for name in names)
        lines.append(f"{heading}. Seconds for each scenario: {times}.")
    return "\n\n".join(lines)


def sections(results: Results) -> dict[str, str]:
    return {"machine": provenance(results), "figures": figures(results), "targets": verdicts(results)}

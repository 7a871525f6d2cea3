"""The headline figures as bars, with a line from each one's lowest round to its highest."""

from html import escape

from .results import Results, Series, middle
from .tables import quantity

PANELS = [
    "Latency at 200/s, p50",
    "Latency at 200/s, p99",
    "Latency at 2,000/s, p50",
    "Latency at 2,000/s, p99",
    "Drain, 1 per transaction",
    "Drain, 100 per transaction",
    "Peak memory, 1 per transaction",
    "Relay CPU per message, 1 per transaction",
]
COLOURS = {"pg-tide": "#0b7285", "Debezium": "#e8890c", "pg_recvlogical": "#adb5bd", "poller": "#adb5bd"}
WIDTH, HEIGHT, ROW = 430, 135, 22
FONT = 'font-family="sans-serif" font-size="12" fill="#222"'
BAR_LEFT, BAR_LENGTH = 115, 220


def panel(measure: str, contenders: dict[str, Series]) -> list[str]:
    shown = [contenders[name] for name in COLOURS if name in contenders]
    scale = BAR_LENGTH / max(max(series["values"]) for series in shown)
    better = "higher" if shown[0]["unit"] == "/s" else "lower"
    note = f'<tspan font-weight="normal" fill="#666"> ({better} is better)</tspan>'
    parts = [f'<text x="12" y="24" font-weight="bold">{escape(measure)}{note}</text>']
    for index, series in enumerate(shown):
        name, top = series["contender"], 36 + index * ROW
        low, high = (BAR_LEFT + end(series["values"]) * scale for end in (min, max))
        parts += [
            f'<text x="{BAR_LEFT - 8}" y="{top + 12}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="{BAR_LEFT}" y="{top}" width="{middle(series) * scale:.1f}" height="16" fill="{COLOURS[name]}"/>',
            f'<path d="M{low:.1f} {top + 8}H{high:.1f}" stroke="#222"/>',
            f'<text x="{high + 6:.1f}" y="{top + 12}">{quantity(middle(series), series["unit"])}</text>',
        ]
    return parts


def draw(results: Results) -> str:
    measures = results.measures()
    present = [measure for measure in PANELS if measure in measures]
    height = (len(present) + 1) // 2 * HEIGHT
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{2 * WIDTH}" height="{height}" {FONT}>',
        "<title>pg-tide beside Debezium, pg_recvlogical and a poller</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for index, measure in enumerate(present):
        place = f"translate({index % 2 * WIDTH} {index // 2 * HEIGHT})"
        parts += [f'<g transform="{place}">', *panel(measure, measures[measure]), "</g>"]
    return "\n".join([*parts, "</svg>", ""])

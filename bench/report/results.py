"""The results file: every sample of each scenario's latest run."""

import json
import re
import time
from pathlib import Path
from statistics import median
from typing import Any, TypedDict


class Series(TypedDict):
    measure: str
    contender: str
    unit: str
    values: list[float]


class Run(TypedDict):
    mode: str
    date: str
    machine: str
    seconds: int
    series: list[Series]


def collect(samples: list[dict[str, Any]]) -> list[Series]:
    """Puts together the rounds of each measure and contender."""
    found: dict[tuple[str, str], Series] = {}
    for sample in samples:
        new = Series(measure=sample["measure"], contender=sample["contender"], unit=sample["unit"], values=[])
        found.setdefault((new["measure"], new["contender"]), new)["values"].append(float(f"{sample['value']:.5g}"))
    return list(found.values())


class Results:
    def __init__(self, path: Path, order: list[str]) -> None:
        self.path = path
        self.order = order
        self.runs: dict[str, Run] = json.loads(path.read_text()) if path.exists() else {}

    def replace(self, scenario: str, mode: str, machine: str, seconds: float, series: list[Series]) -> None:
        date = time.strftime("%Y-%m-%d", time.gmtime())
        self.runs[scenario] = Run(mode=mode, date=date, machine=machine, seconds=round(seconds), series=series)
        self.keep_only(self.order)

    def forget(self, scenario: str) -> None:
        self.runs.pop(scenario, None)

    def keep_only(self, scenarios: list[str]) -> None:
        self.runs = {name: self.runs[name] for name in self.order if name in self.runs and name in scenarios}

    def as_json(self) -> str:
        """With a line for each series."""
        text = json.dumps(self.runs, indent=2, ensure_ascii=False)
        return re.sub(r'\{\s+"measure"[^}]*\}', lambda series: " ".join(series[0].split()), text)

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(self.as_json() + "\n")

    def measures(self) -> dict[str, dict[str, Series]]:
        """Each measure's series, by contender."""
        measures: dict[str, dict[str, Series]] = {}
        for run in self.runs.values():
            for series in run["series"]:
                measures.setdefault(series["measure"], {})[series["contender"]] = series
        return measures


def middle(series: Series) -> float:
    return median(series["values"])

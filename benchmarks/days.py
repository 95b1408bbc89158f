"""The benchmark days, solved in several ways and with several seeds, and the tables that are made from those runs."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import grids
import measure
import numpy as np
import pandas as pd
from tables import figure, spread

import pypsa_rocof as pr

NAMES = {
    "paper": "the paper's",
    "bundled": "bundled",
    "gmlc-summer": "RTS-GMLC, 15 July",
    "gmlc-spring": "RTS-GMLC, 15 April",
    "synthetic-200": "200 buses",
    "synthetic-2000": "2,000 buses",
    "texas": "Texas",
    "synthetic-10000": "10,000 buses",
}
WIDE_GAP = ("gmlc-spring", "texas", "synthetic-10000")  # these have 0.5 %, and the others 0.1 %
_ORDINARY, _SMALL = list(NAMES)[:6], list(NAMES)[:3]
# The ways that each table has, by case
PLANS = {
    "solve": dict.fromkeys(_ORDINARY, ("baseline", "coi", "coi hook", "PyPSA alone")),
    "machine": dict.fromkeys(_ORDINARY, ("machine", "machine hook")),
    "nadir": dict.fromkeys(_SMALL, ("baseline nadir", "coi nadir", "machine nadir")),
    "long": dict.fromkeys(grids.GMLC_DAYS, ("machine long",)),
    "large": {"texas": ("create_model", "coi", "machine", "machine ac"), "synthetic-10000": ("machine",)},
}
_NEEDS = {"nadir": "coi", "long": "machine"}  # the way that a table's ratios are taken against
_LONGER = 10
_WAYS = {"baseline": "the baseline", "hook": "as the hook", "nadir": "with the nadir", "ac": "on the AC network"}
_WAYS |= {"long": "ten times as long", "create_model": "PyPSA's `create_model`", "PyPSA": "PyPSA", "alone": "alone"}


def _source() -> str:
    """Changes with any line of the package or of the benchmarks."""
    files = (sorted(folder.rglob("*.py")) for folder in (Path(pr.__file__).parent, Path(__file__).parent))
    return hashlib.sha256(b"".join(file.read_bytes() for own in files for file in own)).hexdigest()[:16]


@dataclass
class Runs:
    """Each run is made once. With a ``journal``, those of the same code and options are kept for a later start."""

    data: measure.Data
    seeds: int
    time_limit: float
    gap: float | None = None
    jobs: int = 1
    journal: Path | None = None
    rows: list[measure.Figures] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.key = f"{_source()} {self.time_limit} {self.gap}"
        lines = self.journal.read_text().splitlines() if self.journal and self.journal.exists() else []
        self.rows = [row for row in map(json.loads, lines) if row["key"] == self.key and row["seed"] < self.seeds]

    def make(self, plan: dict[str, Sequence[str]]) -> None:
        """The ways of one seed follow each other, and in the opposite order for the next, so a slow spell hits all."""
        done = {(row["case"], row["way"], row["seed"]) for row in self.rows}
        runs = [(c, way, seed) for c in plan for seed in range(self.seeds) for way in plan[c][:: (-1) ** seed]]
        with ThreadPoolExecutor(self.jobs) as pool:
            list(pool.map(lambda run: self._make_one(*run), [run for run in runs if run not in done]))

    def _make_one(self, case: str, way: str, seed: int) -> None:
        gap = self.gap if self.gap is not None else 0.005 if case in WIDE_GAP else 0.001
        options = {"mip_rel_gap": gap, "threads": 1, "random_seed": seed}
        options |= {} if case in PLANS["large"] else {"time_limit": self.time_limit}
        if way == "machine long":
            options |= {"time_limit": _LONGER * self.median(case, "machine"), "mip_max_nodes": 10**6}
        row = {"key": self.key, "case": case, "way": way, "seed": seed}
        self.rows.append(row := row | measure.apart(measure.solve, case, way, options, self.data))
        if self.journal is not None:
            with self.journal.open("a") as journal:
                journal.write(json.dumps(row) + "\n")

    def of(self, case: str, way: str) -> pd.DataFrame:
        rows = [row for row in self.rows if (row["case"], row["way"]) == (case, way)]
        return pd.DataFrame(rows, columns=["seconds", "stopped", "cost", "gap %", "secure", "peak MB"], dtype=float)

    def median(self, case: str, way: str, column: str = "seconds") -> float:
        """NaN if that way has not been run."""
        return float(self.of(case, way)[column].median())

    def is_cut_short(self, case: str, way: str) -> bool:
        """Whether the median run met the time limit."""
        return self.median(case, way, "stopped") >= 0.5


def table(runs: Runs, name: str, cases: Sequence[str]) -> pd.DataFrame:
    """Make the runs of one of the ``PLANS``, and give a row for each case and way."""
    plan = {case: ways for case, ways in PLANS[name].items() if case in cases}
    if name == "long":  # its time limit comes from those
        runs.make(dict.fromkeys(plan, (_NEEDS[name],)))
    runs.make({case: (*filter(None, [_NEEDS.get(name)]), *ways) for case, ways in plan.items()})
    rows = []
    for case, way in ((case, way) for case, ways in plan.items() for way in ways):
        own, words = runs.of(case, way), " ".join(_WAYS.get(word, f"`{word}`") for word in way.split())
        stopped, insecure = int(own["stopped"].sum()), int((own["secure"] == 0).sum()) * way.startswith("machine")
        notes = [f"{count} {what}" for count, what in ((stopped, "stopped"), (insecure, "not secure")) if count]
        row = {"case": NAMES[case] * (way == plan[case][0]), "way": words, "seconds": spread(own["seconds"])}
        row |= {
            "cost": own["cost"].median(),
            "gap %": round(own["gap %"].median(), 2),
            "peak MB": own["peak MB"].median(),
        }
        rows.append(row | {"seeds": ", ".join(notes)})
    return pd.DataFrame(rows)


def _ratios(runs: Runs) -> Iterator[tuple[str, str, float, float, bool]]:
    """Each target's words, a case, the figure, its limit, and whether a time limit has made that figure too small."""
    seconds = runs.median
    for case in _ORDINARY:
        ratio, short = seconds(case, "baseline") / seconds(case, "coi"), runs.is_cut_short(case, "baseline")
        yield "the baseline over `solve`, at least", case, ratio, 10 if case == "paper" else 2, short
    for case in _ORDINARY:
        ratio, short = seconds(case, "baseline") / seconds(case, "coi hook"), runs.is_cut_short(case, "baseline")
        yield "the baseline over the hook, at least", case, ratio, 1.5, short
    for model, case in product(("coi", "machine"), _ORDINARY):
        ratio = seconds(case, f"{model} hook") / (seconds(case, model) + seconds(case, "PyPSA alone"))
        words = f"under `{model}`, the hook over `solve` plus PyPSA alone, at most"
        yield words, case, ratio, 1.5, runs.is_cut_short(case, f"{model} hook")
    for case in _SMALL:
        ratio = seconds(case, "coi nadir") / seconds(case, "coi")
        yield "`coi` with the nadir over without, at most", case, ratio, 4, runs.is_cut_short(case, "coi nadir")
    for case in grids.GMLC_DAYS:
        more = 100 * (runs.median(case, "machine", "cost") / runs.of(case, "machine long")["cost"].min() - 1)
        yield "% that `machine` costs over the best of the long searches, at most", case, more, 0.5, False
    built = seconds("texas", "create_model")
    yield (
        "`machine` on the AC network over `create_model`, at most",
        "texas",
        seconds("texas", "machine ac") / built,
        30,
        False,
    )
    yield (
        "GB for `machine`, at most",
        "synthetic-10000",
        runs.median("synthetic-10000", "machine", "peak MB") / 1024,
        6,
        False,
    )


def targets(runs: Runs) -> pd.DataFrame:
    """The ratios of the medians that have been measured, each beside its target."""
    rows, last = [], ""
    for words, case, ratio, limit, short in (own for own in _ratios(runs) if not np.isnan(own[2])):
        met = ratio >= limit if words.endswith("least") else ratio <= limit and not short
        row = {"figure": words * (words != last), "case": NAMES[case], "target": figure(float(limit))}
        rows.append(row | {"measured": "over " * short + figure(round(ratio, 2)), "met": "yes" if met else "**no**"})
        last = words
    return pd.DataFrame(rows)

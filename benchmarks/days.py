"""The benchmark days, solved by several methods and with several seeds, and the tables that are made of those runs."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import grids
import measure
import numpy as np
import pandas as pd
from inputs import Inputs
from tables import Tables, figure, once, spread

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
_WIDE_GAP = ("gmlc-spring", "texas", "synthetic-10000")  # these have 0.5 %, and the others 0.1 %
ORDINARY, SMALL = list(NAMES)[:6], list(NAMES)[:3]
_AC = ("machine ac classical", "machine ac", "machine ac nadir")
# The methods that each table has, by case. ``measure.solve`` reads their words.
PLANS = {
    "solve": dict.fromkeys(ORDINARY, ("baseline", "coi", "coi hook", "PyPSA alone")),
    "nadir": dict.fromkeys(ORDINARY, ("coi", "coi nadir"))
    | dict.fromkeys(SMALL, ("coi", "coi nadir", "baseline nadir", "machine nadir")),
    "machine": dict.fromkeys(ORDINARY, ("machine", "machine hook")),
    "long": dict.fromkeys(grids.GMLC_DAYS, ("machine", "machine long")),
    "large": {"texas": ("create_model", "machine", "machine ac"), "synthetic-10000": ("machine",)},
    "ac": dict.fromkeys(SMALL, _AC) | {"gmlc-summer": (*_AC, "machine ac constant-power")},
}
_LONGER = 10
_WORDS = {"baseline": "the baseline", "hook": "as the hook", "nadir": "with the nadir", "ac": "on the AC network"}
_WORDS |= {
    "long": "for ten times as long",
    "create_model": "PyPSA's `create_model`",
    "PyPSA": "PyPSA",
    "alone": "alone",
}
_WORDS |= {"classical": "with classical machines", "constant-power": "with constant-power loads"}


def gap_for(case: str) -> float:
    return 0.005 if case in _WIDE_GAP else 0.001


def _source() -> str:
    """Changes with any line of the package, of the cases or of the baseline."""
    own = [Path(__file__).with_name(name) for name in ("grids.py", "baseline.py")]
    files = sorted(Path(pr.__file__).parent.rglob("*.py")) + own
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


class Runs:
    """Each run is made once. With a journal, those of the same code and options are kept for a later start."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.rows, self.key = inputs, inputs.solved, f"{_source()} {inputs.time_limit} {inputs.gap}"
        if not self.rows and inputs.journal and inputs.journal.exists():
            rows = map(json.loads, inputs.journal.read_text().splitlines())
            self.rows += [row for row in rows if row["key"] == self.key and row["seed"] < inputs.seeds]

    def make(self, plan: dict[str, Sequence[str]]) -> None:
        """A seed's methods follow each other, and in the opposite order for the next, so a slow spell hits all."""
        done, seeds = {(row["case"], row["method"], row["seed"]) for row in self.rows}, range(self.inputs.seeds)
        runs = [(case, own, seed) for case in plan for seed in seeds for own in plan[case][:: (-1) ** seed]]
        with ThreadPoolExecutor(self.inputs.jobs) as pool:
            list(pool.map(lambda run: self._make_one(*run), [run for run in runs if run not in done]))

    def _make_one(self, case: str, method: str, seed: int) -> None:
        inputs = self.inputs
        options = {
            "mip_rel_gap": gap_for(case) if inputs.gap is None else inputs.gap,
            "threads": 1,
            "random_seed": seed,
        }
        options |= {} if case in PLANS["large"] else {"time_limit": inputs.time_limit}
        if method == "machine long":
            limit = _LONGER * self.median(case, "machine")
            options |= {"time_limit": limit, "mip_max_nodes": 10**6, "mip_rel_gap": 1e-4}
        row = {"key": self.key, "case": case, "method": method, "seed": seed}
        self.rows.append(row := row | measure.apart(measure.solve, case, method, options, inputs.data))
        if inputs.journal is not None:
            with inputs.journal.open("a") as journal:
                journal.write(json.dumps(row) + "\n")

    def of(self, case: str, method: str) -> pd.DataFrame:
        rows = [row for row in self.rows if (row["case"], row["method"]) == (case, method)]
        return pd.DataFrame(rows, columns=["seconds", "stopped", "cost", "gap %", "secure", "peak MB"], dtype=float)

    def median(self, case: str, method: str, column: str = "seconds") -> float:
        """NaN if that method has not been run."""
        return float(self.of(case, method)[column].median())

    def is_cut_short(self, case: str, method: str) -> bool:
        """Whether the median run met the time limit."""
        return self.median(case, method, "stopped") >= 0.5


def marks(name: str) -> tuple[str, ...]:
    return (name,) if name == "ac" else (name, f"{name}-targets")


def tables(name: str, inputs: Inputs) -> Tables:
    """Make the runs of one of the ``PLANS``. Give a row for each case and method, and then the targets."""
    runs, plan = Runs(inputs), {case: methods for case, methods in PLANS[name].items() if case in inputs.cases}
    if name == "long":  # its time limit comes from those
        runs.make(dict.fromkeys(plan, ("machine",)))
    runs.make({case: (*methods, "PyPSA alone") if name == "machine" else methods for case, methods in plan.items()})
    if not plan:
        return
    # Where an earlier table has a method's own figures, they do not stand twice.
    repeated = {"nadir": "coi", "long": "machine"}.get(name)
    table = pd.DataFrame(_row(runs, case, own) for case, methods in plan.items() for own in methods if own != repeated)
    yield name, table.assign(case=once(table["case"]))
    if len(found := targets(runs, name)):
        yield f"{name}-targets", found


def _row(runs: Runs, case: str, method: str) -> measure.Figures:
    own, words = runs.of(case, method), " ".join(_WORDS.get(word, f"`{word}`") for word in method.split())
    stopped, insecure = int(own["stopped"].sum()), int((own["secure"] == 0).sum()) * method.startswith("machine")
    notes = [f"{count} {what}" for count, what in ((stopped, "stopped"), (insecure, "not secure")) if count]
    row = {"case": NAMES[case], "method": words, "seconds": spread(own["seconds"]), "cost": own["cost"].median()}
    return row | {"gap %": round(own["gap %"].median(), 2), "MB": own["peak MB"].median(), "seeds": ", ".join(notes)}


class Ratio(NamedTuple):
    """A figure and its target, which it must reach if the ``words`` end in "at least", and else stay under."""

    words: str
    case: str
    measured: float
    target: float = np.nan
    cut_short: bool = False  # whether a time limit has made the figure too small


def _ratios(runs: Runs, name: str) -> Iterator[Ratio]:
    def over(words: str, case: str, target: float, method: str, *others: str) -> Ratio:
        ratio = runs.median(case, method) / sum(runs.median(case, other) for other in others)
        return Ratio(words, case, ratio, target, runs.is_cut_short(case, method))

    if name == "solve":
        for case in ORDINARY:
            yield over(
                "the baseline's time over `solve`'s, at least", case, 10 if case == "paper" else 2, "baseline", "coi"
            )
        for case in ORDINARY:
            yield over("the baseline's time over the hook's, at least", case, 1.5, "baseline", "coi hook")
    if name in ("solve", "machine"):
        model, words = "coi" if name == "solve" else name, "the hook's time over `solve`'s plus PyPSA's alone, at most"
        yield from (over(words, case, 1.5, f"{model} hook", model, "PyPSA alone") for case in ORDINARY)
    if name == "nadir":
        yield from (
            over("`coi`'s time with the nadir over without, at most", case, 4, "coi nadir", "coi") for case in ORDINARY
        )
    for case in grids.GMLC_DAYS if name == "long" else ():
        more = 100 * (runs.median(case, "machine", "cost") / runs.of(case, "machine long")["cost"].min() - 1)
        yield Ratio("% that `machine` costs over the best long search, at most", case, more, 0.5)
    if name == "large":
        yield over(
            "the time on the AC network over `create_model`'s, at most", "texas", 30, "machine ac", "create_model"
        )
        times = runs.median("synthetic-10000", "machine") / runs.median("texas", "machine")
        yield Ratio("the time over that of Texas under the linear physics", "synthetic-10000", times)
        yield Ratio("GB, at most", "synthetic-10000", runs.median("synthetic-10000", "machine", "peak MB") / 1024, 6)


def targets(runs: Runs, name: str) -> pd.DataFrame:
    """The ratios of the medians that have been measured, each beside its target."""
    rows = []
    for own in (own for own in _ratios(runs, name) if not np.isnan(own.measured)):
        at_least = own.words.endswith("least")
        met = own.measured >= own.target if at_least else own.measured <= own.target and not own.cut_short
        row = {"figure": own.words, "case": NAMES[own.case], "target": figure(float(own.target))}
        row |= {"measured": "over " * own.cut_short + figure(round(own.measured, 2))}
        rows.append(row | {"met": "" if np.isnan(own.target) else "yes" if met else "**no**"})
    table = pd.DataFrame(rows)
    return table.assign(figure=once(table["figure"])) if rows else table

"""The models beside each other and beside the paper's tables, and the README's picture."""

import runpy
from dataclasses import replace
from pathlib import Path

import grids
import pandas as pd
from days import NAMES
from inputs import Data, Inputs
from measure import LOADS, Figures, quietly
from tables import ROOT, Tables, once

import pypsa_rocof as pr

PAPER_MARKS = tuple(f"paper-{number}" for number in ("II", "III", "IV", "V", "VI", "VII"))
_HEADLINES = {
    "none": "`none`",
    "coi": "`coi`, centre of inertia",
    "fiedler": "`fiedler`, the paper's locational model",
    "machine": "**`machine`**",
}
_PIECES = {
    "safe, 4 pieces": pr.Fiedler(),
    "safe, 1 piece": pr.Fiedler(segments=1),
    'safe, 4 pieces, `units="paper"`': pr.Fiedler(units="paper"),
    "least squares, 4 planes": pr.Fiedler(pwl="least_squares"),
}


def side_by_side(inputs: Inputs) -> Tables:
    """Each model's schedule, checked on the AC network."""
    headline = [pd.Series(list(_HEADLINES.values()), name="`model`, at 0.5 Hz/s on the AC network")]
    picture = ROOT / "docs/worst-rocof.png" if inputs.write else None
    pages = {"paper": "[paper's case](docs/validation/paper.md)"}
    pages["bundled"] = "[bundled case](docs/reference/bundled-case.md)"
    for case, page in pages.items():
        table = quietly(_each_model, case, inputs.data, picture if case == "bundled" else None)
        yield f"{case}-models", table
        over = table["trips over the limit"].str.split().str[0]
        headline += [table["cost"].rename(f"{page}: cost"), table["worst RoCoF, Hz/s"].rename("worst Hz/s")]
        headline.append(over.rename("trips over"))
    yield "headline", pd.concat(headline, axis=1)


def _each_model(case: str, data: Data, picture: Path | None) -> pd.DataFrame:
    results = {}
    for model in _HEADLINES:
        n, security = grids.load(case, model, *data)
        results[model] = pr.solve(n, replace(security, physics="ac"), time_limit=90)
    if picture is not None:
        pr.plots.worst_rocof({model: own.assessment for model, own in results.items()}).figure.savefig(picture, dpi=110)
    return pd.DataFrame(
        {
            "model": f"`{model}`",
            "cost": own.cost,
            "gap to a valid bound, %": f"{100 * own.gap:.1f}",
            "worst RoCoF, Hz/s": f"{own.assessment.trips['rocof'].max():.2f}",
            "trips over the limit": f"{len(own.assessment.violations)} of {len(own.assessment.trips)}",
        }
        for model, own in results.items()
    )


def linear_beside_ac(inputs: Inputs) -> Tables:
    cases = [case for case in ("paper", "bundled") if case in inputs.cases]
    table = pd.DataFrame([row for case in cases for row in quietly(_linear_beside_ac, case, inputs.data)])
    yield from [("linear-beside-ac", table.assign(case=once(table["case"])))] if cases else []


def _linear_beside_ac(case: str, data: Data) -> list[Figures]:
    """The linear `machine` schedule assessed on the AC network."""
    n, security = grids.load(case, "machine", *data)
    linear = pr.solve(n, security, threads=1).assessment.trips
    near, rows = linear["rocof"] > 0.5 * linear["limit"], []
    for loads, physics in LOADS.items():
        check = pr.assess(n, replace(security, physics=physics))
        ratio = (check.trips["rocof"] / linear["rocof"])[near]
        figures = {"least": ratio.min(), "median": ratio.median(), "most": ratio.max()}
        row = {"case": NAMES[case], "loads": loads} | {name: f"{value:.2f}" for name, value in figures.items()}
        rows.append(row | {"trips over the limit": f"{len(check.violations)} of {len(linear)}"})
    return rows


def pieces(inputs: Inputs) -> Tables:
    yield (
        "pieces",
        pd.DataFrame({"constraints": name} | quietly(_given_away, own, inputs.data) for name, own in _PIECES.items()),
    )


def _given_away(model: pr.Fiedler, data: Data) -> Figures:
    n, security = grids.load("paper", "fiedler", *data)
    errors = pr.solve(n, replace(security, model=model), n.snapshots[:1], mip_rel_gap=0.5).linearisation
    under = errors["under_estimate"].max()
    return {
        "largest secure loss given away: mean over units": f"{100 * errors['mean_given_away'].mean():.1f} %",
        "at the worst point": f"{100 * errors['most_given_away'].max():.0f} %",
        "worst under-estimate of RoCoF": f"{100 * under:.0f} %" if under > 1e-6 else "none",
    }


def paper_tables(inputs: Inputs) -> Tables:
    yield from zip(PAPER_MARKS, quietly(_paper_tables, inputs.paper), strict=True)


def _paper_tables(file: Path) -> list[pd.DataFrame]:
    script = runpy.run_path(str(ROOT / "examples/paper_tables.py"))
    return [table for _, table in script["tables"](script["arguments"]().parse_args([str(file)]))]

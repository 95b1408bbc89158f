"""Tables II to VII of Tuo and Li's paper, ours beside theirs, as Markdown.

DATA is dataFile24BusAllinertia41sen_T.dat from github.com/rpglab/LRC_SCUC. All the tables take 14 solves; with
--checkpoint, an interrupted run carries on where it stopped.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

import pypsa_rocof as pr

LRC = pr.Fiedler(units="paper")
NAMES = {
    "none": "T",
    "coi": "ERC",
    "coi+vi": "VI-ERC",
    "fiedler(units=paper)": "LRC",
    "fiedler(units=paper)+vi": "VI-LRC",
}
HOUR = 12

# As printed in doi:10.1109/TPWRS.2022.3215915.
TABLE_2 = {
    "T": (891391, 56704, 744973, 89714),
    "ERC": (988524, 59462, 881633, 47429),
    "LRC": (1050989, 66810, 955983, 28196),
}
TABLE_3 = {"T": (11706, 10434, 9342, 7792), "ERC": (14639, 13063, 12275, 10880), "LRC": (15599, 14503, 13235, 13095)}
TABLE_4 = {"T": (1.26, 1.32, 1.45, 1.65), "ERC": (0.75, 0.66, 0.63, 0.62), "LRC": (0.34, 0.38, 0.42, 0.46)}
TABLE_5 = {
    "T": (1357203, 1077439, 891391, 750199),
    "ERC": (1459983, 1181493, 988524, 845606),
    "LRC": (1546833, 1253221, 1050989, 908353),
}
TABLE_6 = {
    "T": (37.56, 14.25, 23.31),
    "ERC": (41.44, 17.24, 24.20),
    "VI-ERC": (40.41, 17.24, 23.17),
    "LRC": (45.89, 16.80, 29.09),
    "VI-LRC": (37.88, 16.80, 21.08),
}
TABLE_7 = {
    "T": (80476, 72589, 37141, 35448, 7887),
    "ERC": (82975, 59651, 41189, 18462, 23324),
    "VI-ERC": (83202, 62005, 40475, 21530, 21197),
    "LRC": (127770, 52882, 43791, 9091, 74888),
    "VI-LRC": (81112, 61827, 43315, 18512, 19285),
}


def beside(ours: pd.DataFrame, paper: dict[str, tuple[float, ...]], digits: int = 0) -> pd.DataFrame:
    """Each of our figures, with the paper's in brackets."""
    heads = [f"{head:.0%}" if isinstance(head, float) else head.replace("_", " ") for head in ours.columns]
    rows = [
        [model, *(f"{a:,.{digits}f} ({b:,.{digits}f})" for a, b in zip(ours.loc[model], printed, strict=True))]
        for model, printed in paper.items()
    ]
    return pd.DataFrame(rows, columns=["model", *heads])


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", metavar="DATA")
    parser.add_argument("--only-table-2", action="store_true")
    parser.add_argument("--vi-price", type=float, default=0.25, help="per MWs per hour; the paper states none")
    parser.add_argument("--gap", type=float, default=0.001)
    parser.add_argument("--time-limit", type=float, default=90.0, help="seconds for each solve")
    parser.add_argument("--checkpoint", metavar="DIR")
    parser.add_argument("--hours", type=int, default=24, help="only this many, from hour 12: a quick trial")
    return parser


def tables(args: argparse.Namespace) -> Iterator[tuple[str, pd.DataFrame]]:
    n = pr.read_network(args.data)
    if args.hours < len(n.snapshots):
        n.set_snapshots(n.snapshots[HOUR - 1 :][: args.hours])
    security = pr.FrequencySecurity(model=LRC, frequency=60, rocof_limit=0.5)
    options = {"at": HOUR, "checkpoint": args.checkpoint, "mip_rel_gap": args.gap, "time_limit": args.time_limit}
    offer = None if args.only_table_2 else pr.VirtualInertia(price=args.vi_price, budget=2000)
    models = pr.compare_models(n, replace(security, virtual_inertia=offer), ["none", "coi", LRC], **options).rename(
        NAMES
    )
    yield "Table II: costs, $", beside(models[["cost", "cost_start_up", "cost_energy", "cost_reserve"]], TABLE_2)
    if args.only_table_2:
        return

    # The file's own day is the 60 % one.
    sweep = pr.sweep_renewable_share(n, security, [0.2, 0.4, 0.8], ["none", "coi", LRC], **options).replace(
        {"model": NAMES}
    )
    sweep = pd.concat([sweep, models.reset_index().assign(share=0.6)])
    by_share = sweep.pivot(index="model", columns="share")
    yield "Table III: inertia in hour 12, MWs", beside(by_share["inertia"], TABLE_3)
    yield "Table IV: RoCoF after the largest loss in hour 12, Hz/s", beside(by_share["largest_loss_rocof"], TABLE_4, 2)
    yield "Table V: cost by renewable share, $", beside(by_share["cost"], TABLE_5)
    yield (
        "Table VI: mean prices, $/MWh",
        beside(models[["nodal_price", "energy_price", "congestion_price"]], TABLE_6, 2),
    )
    money = ["load_payment", "generator_revenue", "generator_cost", "generator_rent", "congestion_revenue"]
    yield "Table VII: settlement, $/h", beside(models[money], TABLE_7)
    for row in sweep[sweep["status"] != "solved"].itertuples():
        print(f"{row.model} at {row.share:.0%}: {row.status}, gap {row.gap:.2%}. {row.message}", file=sys.stderr)


def main() -> None:
    for title, table in tables(arguments().parse_args()):
        lines = [table.columns, ["---", *["---:"] * (table.shape[1] - 1)], *table.to_numpy()]
        print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


if __name__ == "__main__":
    main()

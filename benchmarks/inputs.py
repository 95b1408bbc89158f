"""What the command line tells each part of the benchmarks."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Data = tuple[Path | None, Path | None, Path | None]


@dataclass(kw_only=True)
class Inputs:
    """The fields are the flags of run.py. ``solved`` gathers the solves of the days, which several parts share."""

    cases: list[str] = field(default_factory=list)
    paper: Path | None = None
    gmlc: Path | None = None
    texas: Path | None = None
    europe: Path | None = None
    plexos: Path | None = None
    psse: Path | None = None
    measured: Path | None = None
    seeds: int = 5
    gap: float | None = None
    time_limit: float = 150.0
    jobs: int = 1
    trips: int = 20
    journal: Path | None = None
    checkpoint: Path | None = None
    write: bool = False
    solved: list[dict[str, Any]] = field(default_factory=list)

    @property
    def data(self) -> Data:
        """What ``grids.load`` needs."""
        return self.paper, self.gmlc, self.texas

"""The ``pypsa-rocof`` command, and the only code that prints."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from pypsa_rocof import __version__
from pypsa_rocof.cli.arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = make_parser(__version__).parse_args(argv)
    try:
        from pypsa_rocof.cli.commands import run  # this loads PyPSA, which help and a mistyped flag need not wait for

        return run(args)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130

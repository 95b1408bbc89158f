"""``python -m pypsa_rocof``."""

import sys

from pypsa_rocof.cli import main

if __name__ == "__main__":
    sys.exit(main())

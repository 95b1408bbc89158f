"""A spring and a summer day of RTS-GMLC, secure at 1 Hz/s over 0.5 s. Usage: python examples/rts_gmlc.py FOLDER [HOURS]

FOLDER is a copy of github.com/GridMod/RTS-GMLC. On the command line, one day is:

    pypsa-rocof solve FOLDER --start 2020-04-15 --hours 24 --frequency 60 --rocof-limit 1 --window 0.5
"""

import sys

import pypsa_rocof as pr

if len(sys.argv) < 2:
    sys.exit(__doc__)
security = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=1.0, window=0.5)
for day in ("2020-04-15", "2020-07-15"):
    n = pr.read_network(sys.argv[1], start=day, hours=int(sys.argv[2]) if len(sys.argv) > 2 else 24)
    print(day, pr.solve(n, security))

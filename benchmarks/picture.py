"""Draw the README's picture: python benchmarks/picture.py docs/worst-rocof.png"""

import sys

import pypsa_rocof as pr

checks = {}
for model in ("none", "coi", "fiedler", "machine"):
    security = pr.FrequencySecurity(model=model, frequency=60, rocof_limit=0.5, physics="ac")
    result = pr.solve(pr.cases.rts24(), security)
    checks[model] = result.assessment
    print(result, flush=True)
pr.plots.worst_rocof(checks).figure.savefig(sys.argv[1], dpi=110)

"""The hook on the bundled case: one more argument to n.optimize. Usage: python examples/hook.py [HOURS]"""

import sys

import pypsa_rocof as pr

n = pr.cases.rts24()
n.set_snapshots(n.snapshots[: int(sys.argv[1]) if len(sys.argv) > 1 else 24])
security = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=0.5)

status = n.optimize(extra_functionality=security, solver_options={"mip_rel_gap": 0.01}, log_to_console=False)
print(status, f"cost {n.objective:,.0f}")
print("Inertia, MWs:", n.buses_t.inertia.sum(axis=1).round().tolist())
print("Reserve, MW:", n.generators_t.reserve.sum(axis=1).round().tolist())

print(pr.assess(n, security))

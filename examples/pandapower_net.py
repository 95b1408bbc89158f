"""From a pandapower net to a secure schedule. Needs the pandapower extra."""

import pandapower.networks

import pypsa_rocof as pr

net = pandapower.networks.case39()
net.load["scaling"] = 0.6
n = pr.from_pandapower(net)

# pandapower holds no dynamic data. These figures are for illustration: use your own.
n.generators["inertia_constant"] = 6.0
n.generators["rated_mva"] = n.generators["p_nom"] / 0.85
n.generators["p_min_pu"] = 0.2

result = pr.solve(n, pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=1.0))
print(result)
print(n.generators_t.p.round(1).T)

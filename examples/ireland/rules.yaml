# yaml-language-server: $schema=../../docs/settings.schema.json
#
# Rules in the style of the all-island system of Ireland. EVERY FIGURE IS ASSUMED. The limits follow what EirGrid and SONI
# are reported to have used in 2024, and were not checked against their documents. The units are those of study.py.
model: machine
frequency: 50
rocof_limit: 1.0 # Hz/s
window: 0.5 # s
nadir_limit: 1.0 # Hz
zenith_limit: 0.8
load_damping: 0.015
reserve: false # the nadir limit sizes the reserve
min_inertia: 23000 # MWs

response:
  - {name: batteries, delay: 0.15, response_time: 0.5, price: 6, held: 250, budget: 250}

events:
  - {name: Dublin set and its embedded generation, units: [Dublin 1], bus: Dublin, mw: 40}

rules:
  - {type: MaxSNSP, share: 0.75}
  - type: MinUnits
    name: southern units
    units: [Dublin 1, Dublin 2, Dublin 3, Cork 1, Cork 2, West 1, West 2]
    count: 4
  - type: MinUnits
    name: northern units
    units: [North 1, North 2, North 3, North 4]
    count: 3

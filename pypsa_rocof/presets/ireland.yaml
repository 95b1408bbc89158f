# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: Ireland and Northern Ireland (EirGrid and SONI)
settings:
  frequency: 50
  rocof_limit: 1.0
  window: 0.5
  nadir_limit: 1.0
  settling_limit: 0.5
  min_inertia: 23000
  reserve: false
  rules:
    - {type: MaxSNSP, share: 0.75}
    - {type: MinUnits, name: Ireland, count: 4}
    - {type: MinUnits, name: Northern Ireland, count: 3}
sources:
  - figures: [frequency, rocof_limit, window, nadir_limit, settling_limit, min_inertia]
    source: EirGrid and SONI's operational limits, as others quote them. The reference loss is the largest infeed.
    date: collected in December 2026
  - figures: [rules]
    source: EirGrid and SONI's limit on SNSP and their least numbers of large units, as others quote them
    date: the numbers of units are in force since April 2024
  - figures: [reserve]
    source: our choice, as the limits size the response. The operators hold 75 % of the largest infeed.
    date: December 2026
left_out:
  - {what: load relief, unless: load_damping}
  - {what: "the 4 + 3 large units that must be online, until you name them in units", unless: MinUnits}

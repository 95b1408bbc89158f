# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: Continental Europe (ENTSO-E)
settings:
  frequency: 50
  rocof_limit: 1.0
  window: 0.5
  nadir_limit: 0.8
  settling_limit: 0.2
  reserve: false
  events:
    - {name: reference incident, mw: 3000}
  response:
    - {name: FCR, response_time: 30, curve: [[0.01, 0], [0.2, 1]]}
sources:
  - figures: [frequency, nadir_limit, settling_limit, events]
    source: ENTSO-E's frequency limits and reference incident, as others quote them
    date: collected in December 2026
  - figures: [rocof_limit]
    source: ENTSO-E's own figure for a split
    date: collected in December 2026
  - figures: [response]
    source: Commission Regulation (EU) 2017/1485, Annex V
    date: 2 August 2017
  - figures: [window, reserve]
    source: our choice
    date: December 2026
left_out:
  - {what: load relief, unless: load_damping}
  - {what: "the splits, for which the RoCoF limit is meant", unless: Split}

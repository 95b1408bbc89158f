# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: Great Britain (NESO)
settings:
  frequency: 50
  rocof_limit: 0.5
  window: 0.5
  nadir_limit: 0.8
  zenith_limit: 0.5
  settling_limit: 0.5
  min_inertia: 120000
  reserve: false
  events:
    - {name: normal infeed loss, mw: 1320, nadir_limit: 0.5}
    - {name: infrequent infeed loss, mw: 1800}
  response:
    - {name: containment, delay: 0.5, response_time: 1, curve: [[0.015, 0], [0.2, 0.05], [0.5, 1]]}
    - {name: moderation, delay: 0.5, response_time: 1, curve: [[0.015, 0], [0.1, 0.05], [0.2, 1]]}
    - {name: regulation, delay: 2, response_time: 10, curve: [[0.015, 0], [0.2, 1]]}
  relays:
    - {name: demand at 48.8 Hz, kind: load, deviation: 1.2, share: 0.05}
    - {name: demand at 48.75 Hz, kind: load, deviation: 1.25, share: 0.05}
    - {name: demand at 48.7 Hz, kind: load, deviation: 1.3, share: 0.1}
    - {name: demand at 48.6 Hz, kind: load, deviation: 1.4, share: 0.075}
    - {name: demand at 48.5 Hz, kind: load, deviation: 1.5, share: 0.075}
    - {name: demand at 48.4 Hz, kind: load, deviation: 1.6, share: 0.075}
    - {name: demand at 48.2 Hz, kind: load, deviation: 1.8, share: 0.075}
    - {name: demand at 48.0 Hz, kind: load, deviation: 2.0, share: 0.05}
    - {name: demand at 47.8 Hz, kind: load, deviation: 2.2, share: 0.05}
sources:
  - figures: [frequency, nadir_limit, zenith_limit, settling_limit, events]
    source: NESO's frequency limits and infeed loss risks, as others quote them
    date: collected in December 2026
  - figures: [rocof_limit, window]
    source: NESO designs for 0.5 Hz/s, and relays are set to 1 Hz/s over 0.5 s, as others quote it
    date: collected in December 2026
  - figures: [min_inertia]
    source: NESO's Frequency Risk and Control Report, as others quote it
    date: in force since June 2024
  - figures: [response]
    source: NESO's Dynamic Containment, Moderation and Regulation, as others quote their terms
    date: collected in December 2026
  - figures: [relays]
    source: the low frequency demand disconnection of England and Wales, as others quote it, with no delay
    date: collected in December 2026
  - figures: [reserve]
    source: our choice, as the limits size the response
    date: December 2026
left_out:
  - {what: load relief, unless: load_damping}
  - {what: the generation on RoCoF relays, unless: generation}

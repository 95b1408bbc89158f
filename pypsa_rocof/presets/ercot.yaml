# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: Texas (ERCOT)
settings:
  frequency: 60
  nadir_limit: 0.7
  min_inertia: 100000
  reserve: false
  events:
    - {name: reference incident, mw: 2750}
  response:
    - {name: load resources, trigger: 0.3, delay: 0.416, response_time: 0.416, direction: up}
    - {name: FFR, trigger: 0.15, delay: 0.25, response_time: 0.25, budget: 450, direction: up}
  relays:
    - {name: load at 59.3 Hz, kind: load, deviation: 0.7, share: 0.05}
    - {name: load at 58.9 Hz, kind: load, deviation: 1.1, share: 0.1}
    - {name: load at 58.5 Hz, kind: load, deviation: 1.5, share: 0.1}
sources:
  - figures: [frequency, nadir_limit, min_inertia, events]
    source: ERCOT's limit of 59.3 Hz, its least inertia and its reference loss, as others quote them
    date: collected in December 2026
  - figures: [response]
    source: ERCOT's load resources and Fast Frequency Response, as others quote them, each as a step at the last moment
    date: collected in December 2026
  - figures: [relays]
    source: ERCOT's under-frequency load shedding, as others quote it, with no delay
    date: collected in December 2026
  - figures: [reserve]
    source: our choice, as the limits size the response
    date: December 2026
left_out:
  - {what: load relief, unless: load_damping}

# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: the Nordic synchronous area
settings:
  frequency: 50
  nadir_limit: 1.0
  settling_limit: 0.5
  reserve: false
  events:
    - {name: reference incident, mw: 1450}
  response:
    - {name: FCR-D, response_time: 8.72, curve: [[0.1, 0], [0.5, 1]]}
    - {name: FFR at 49.7 Hz, trigger: 0.3, delay: 1.3, response_time: 1.3, duration: 6.3, direction: up}
    - {name: FFR at 49.6 Hz, trigger: 0.4, delay: 1.0, response_time: 1.0, duration: 6.0, direction: up}
    - {name: FFR at 49.5 Hz, trigger: 0.5, delay: 0.7, response_time: 0.7, duration: 5.7, direction: up}
sources:
  - figures: [frequency, nadir_limit]
    source: the Nordic transmission system operators' own figure, 49.0 Hz
    date: collected in December 2026
  - figures: [settling_limit, events]
    source: the Nordic transmission system operators, as others quote them
    date: collected in December 2026
  - figures: [response]
    source: >-
      FCR-D gives 86 % in 7.5 s, here as an even ramp, between 49.9 and 49.5 Hz, as others quote ENTSO-E's Nordic
      technical requirements. The three triggers and times of FFR are Fingrid's own. That it comes as a step at the last
      moment, and lasts for 5 s, is our assumption.
    date: the requirements for FCR are of 26 May 2023; FFR was collected in December 2026
  - figures: [reserve]
    source: our choice, as the limits size the response
    date: December 2026
left_out:
  - {what: load relief, unless: load_damping}
  - {what: "load shedding, which begins at 48.8 Hz", unless: load}

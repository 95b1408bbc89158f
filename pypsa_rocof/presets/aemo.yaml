# A starting point, and not the word of the operator. docs/reference/presets.md explains the keys.
title: Australia's National Electricity Market (AEMO)
settings:
  frequency: 50
  rocof_limit: 1.0
  window: 0.5
regions:
  NSW: {min_inertia: 12500}
  QLD: {min_inertia: 13700}
  SA: {min_inertia: 5600}
  TAS: {min_inertia: 3800, rocof_limit: 3.0, window: 0.25}
  VIC: {min_inertia: 15400}
sources:
  - figures: [frequency, rocof_limit, window]
    source: the limits that AEMO operates to, on the mainland and in Tasmania, as others quote them
    date: collected in December 2026
  - figures: [min_inertia]
    source: AEMO's inertia levels for each region, as others quote them
    date: collected in December 2026
left_out:
  - {what: "each region's least inertia and Tasmania's own limit, until you name the region", unless: min_inertia}
  - {what: the limits on the frequency itself, unless: nadir_limit}

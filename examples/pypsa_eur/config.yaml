# Add these two parts to the config of PyPSA-Eur. Snakemake reads it, so put names such as "NO" in quotes.
solving:
  options:
    custom_extra_functionality: custom_extra_functionality.py # in PyPSA-Eur: ../data/custom_extra_functionality.py

frequency_security:
  typical_dynamics: true # PyPSA-Eur has no inertia constants of its own
  settings: # as in a file of settings
    model: coi
    frequency: 50
    rocof_limit: 1.0
    window: 0.5
    reserve: false
    virtual_inertia: {price: 0.1}
    rules:
      - {type: MaxSNSP, share: 0.75}

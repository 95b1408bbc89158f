site_name: pypsa_rocof
site_description: Frequency-secure unit commitment for PyPSA
strict: true
use_directory_urls: false # so that the built site opens from disk too
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  palette: {primary: teal, accent: teal}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - index.md
      - start/install.md
      - start/concepts.md
      - start/choosing.md
      - Tutorial: start/tutorial.md
      - upgrading.md
  - How to:
      - how-to/check-a-schedule.md
      - how-to/redispatch-a-year.md
      - how-to/operator-rules.md
      - how-to/psse-files.md
      - how-to/pypsa-eur.md
      - how-to/site-inertia.md
  - Reference:
      - Running:
          - reference/api.md
          - reference/command-line.md
          - reference/solving.md
          - reference/redispatch.md
          - reference/long-horizons.md
          - reference/studies.md
      - Limits and rules:
          - reference/settings-files.md
          - reference/schema.md
          - reference/rules.md
          - reference/events.md
          - reference/presets.md
      - Networks and files:
          - reference/data.md
          - reference/networks.md
          - reference/planning.md
          - reference/files.md
          - reference/psse.md
          - reference/bundled-case.md
      - Results:
          - reference/report.md
          - reference/prices.md
      - reference/glossary.md
  - Theory:
      - theory/secure.md
      - theory/models.md
      - theory/machine.md
      - theory/ac.md
      - theory/exciters.md
      - theory/nadir.md
      - theory/relays.md
      - theory/andes.md
      - theory/algorithm.md
      - theory/speed-ups.md
  - Validation:
      - validation/physics.md
      - validation/real-events.md
      - validation/paper.md
      - validation/performance.md

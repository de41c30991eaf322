site_name: conetomo
site_description: Image reconstruction from Compton camera cone data
strict: true
hooks: [workflows/site_hooks.py]
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            separate_signature: true
            members: false
            docstring_section_style: list
nav:
  - Start: index.md
  - Tutorials:
      - Events: tutorial-events.md
      - A flawed camera: tutorial-real.md
      - Sampled data: tutorial-sampled.md
      - glossary.md
  - How to:
      - event-files.md
      - cameras.md
      - calibration.md
      - events.md
      - sky.md
      - sources.md
      - survey.md
      - spectra.md
      - formula.md
      - files.md
      - choosing.md
      - own-algorithm.md
      - clusters.md
  - Accuracy and speed:
      - real.md
      - activity.md
      - measurements.md
      - tuning.md
  - How it works:
      - projectors.md
      - method.md
      - paper.md
  - Reference:
      - commands.md
      - api.md
      - data.md
      - specs.md
      - development.md

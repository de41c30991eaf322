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
      - Sampled data: tutorial-sampled.md
      - Events: tutorial-events.md
  - Sampled data:
      - choosing.md
      - method.md
      - paper.md
  - Events:
      - event-files.md
      - cameras.md
      - events.md
      - activity.md
      - sky.md
      - formula.md
  - Reference:
      - commands.md
      - api.md
      - data.md
      - files.md
      - specs.md
      - clusters.md
  - measurements.md
  - development.md

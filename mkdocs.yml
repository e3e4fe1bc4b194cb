site_name: dlsddr
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Guide: index.md
  - Use:
      - Input: input.md
      - The command: command.md
      - The catalogue: catalogue.md
      - Samples and days: samples.md
      - Pictures, maps and export: pictures.md
      - Clusters and cloud storage: clusters.md
  - Method: method.md
  - Limits: limits.md
  - Measurements:
      - Accuracy: accuracy.md
      - Speed and scale: speed.md
      - The paper: paper.md
  - Reference:
      - Python: reference.md
      - Stored formats: format.md
  - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3

site_name: npqr
theme:
  name: readthedocs
nav:
  - Getting started: index.md
  - Which tool: choosing.md
  - Coverage: coverage.md
  - Averages and tables: tables.md
  - Testing a model: tests.md
  - Treatment effects: treatment.md
  - Jumps and kinks: adaptive.md
  - Additive models: additive.md
  - Survey data and time series: survey.md
  - Panels: panels.md
  - Figures: figures.md
  - Awkward input: inputs.md
  - Saving: saving.md
  - Speed: speed.md
  - Methods:
      - Local fits: methods/local-fits.md
      - Corridors: methods/corridors.md
      - Tests: methods/tests.md
      - Adaptive and additive fits: methods/adaptive-additive.md
      - Controls, weights and dependence: methods/survey.md
      - Fixed effects and clusters: methods/panels.md
  - Reference: reference.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false  # a docstring may refer to another for shared arguments
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3

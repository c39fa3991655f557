site_name: npqr
theme:
  name: readthedocs
nav:
  - Start:
      - A study in ten minutes: tutorial.md
      - Gallery: gallery.md
  - Guides:
      - Fit and read a corridor: index.md
      - Which test: tests.md
      - Averages and tables: tables.md
      - Linear quantile regression: linear.md
      - An endogenous regressor: endogenous.md
      - A censored outcome: censored.md
      - Panels: panels.md
      - Few rows or clusters: few-units.md
      - Treatment effects: treatment.md
      - Instruments: instruments.md
      - Cutoffs: cutoffs.md
      - Changes in changes: changes.md
      - An event study: event-study.md
      - Decomposing a gap: decomposition.md
      - The tables of an inequality paper: inequality.md
      - Forecasts and value at risk: forecasts.md
      - Risk with expectiles: risk.md
      - Additive models: additive.md
      - A load forecast: load.md
      - House prices: houses.md
      - A growth chart: growth.md
      - Jumps and kinks: adaptive.md
      - Survey data and time series: survey.md
      - Data that do not fit in memory: dask.md
      - Figures: figures.md
  - Look up:
      - Which tool: choosing.md
      - Evidence: evidence.md
      - Awkward input: inputs.md
      - Saving: saving.md
      - Large jobs: speed.md
      - Reference: reference.md
      - Bibliography: bibliography.md
  - Methods:
      - The exact estimator: methods/local-fits.md
      - The smooth estimator: methods/smooth.md
      - Corridors: methods/corridors.md
      - Averages and contrasts: methods/averages.md
      - Linear fits: methods/linear.md
      - Forecasts, ranks and shortfall: methods/forecasts.md
      - Tests: methods/tests.md
      - Treatment effects and decompositions: methods/designs.md
      - Penalised splines: methods/splines.md
      - Adaptive and additive fits: methods/adaptive-additive.md
      - Controls, weights and dependence: methods/survey.md
      - Fixed effects and clusters: methods/panels.md
      - Few units: methods/few-units.md
      - Sums over partitions: methods/partitions.md
  - For developers:
      - Architecture: architecture.md
      - The file format: format.md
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

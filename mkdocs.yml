site_name: skctm
site_description: Credit rating transition matrices, generators and default curves
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Getting started: index.md
  - Data:
      - Your data and the panel rules: data.md
      - Ratings, exits and default: states.md
      - How ratings were observed: observation.md
      - Files: files.md
  - Models:
      - Which model: choosing.md
      - Cohort: models/cohort.md
      - Generator: models/generator.md
      - TDST: models/tdst.md
      - Time-varying TDST: models/time-varying.md
      - One-factor model: models/one-factor.md
      - TDST with covariates: models/covariate.md
      - Writing your own model: own-model.md
  - Tools:
      - Loss, stages and capital: loss.md
      - The validation report: report.md
      - Cross-validation and backtests: validation.md
      - Uncertainty and model checks: uncertainty.md
      - Matrix toolbox: matrix.md
      - Market calibration: market.md
      - Command line: cli.md
  - Reference:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits: limits.md
      - Coming from other tools: coming-from.md
      - API: api.md
      - Contributing: contributing.md

site_name: sae-jax
site_description: Small area estimation with fast, exact MCMC in JAX
use_directory_urls: false  # so that links work when the site is opened as files

nav:
  - Home: index.md
  - Start:
      - Choosing a model: choosing-a-model.md
      - From R: from-r.md
      - Input: input.md
      - Data sets: datasets.md
      - Command line: command-line.md
  - Tutorials:
      - A share from survey records: tutorials/share.md
      - A monthly series: tutorials/monthly-series.md
      - A poverty map: tutorials/poverty-map.md
      - A simulation study: tutorials/simulation-study.md
  - Models:
      - Direct and GREG: direct.md
      - Fay-Herriot: fay-herriot.md
      - Sampling variances: sampling-variances.md
      - Outlying areas: robust.md
      - Measurement error: measurement-error.md
      - Several responses: multivariate.md
      - Time series: time-series.md
      - Trends and seasons: seasonal.md
      - Binomial: binomial.md
      - Poisson: poisson.md
      - Logistic: logistic.md
      - Nested error: nested-error.md
      - Poverty maps: poverty.md
      - Spatial effects: spatial.md
      - Several levels: multilevel.md
  - Fitting:
      - Covariates: covariates.md
      - Sampling: sampling.md
      - Compiling: compiling.md
  - Results:
      - Results: results.md
      - Checks: checks.md
      - Benchmarking: benchmarking.md
      - Regions: aggregates.md
      - Ranks: ranks.md
      - Change: change.md
      - Plots: plots.md
      - Report: report.md
      - Undercoverage: undercoverage.md
  - Studies:
      - Studies: studies.md
      - Clusters: clusters.md
      - Comparisons: comparisons.md
  - Extending:
      - NumPyro: numpyro.md
      - Building samplers: building-samplers.md
      - Adding a model: adding-a-model.md
      - Development: development.md
  - Scope:
      - Performance: performance.md
      - Coverage: coverage.md
      - Limits: limits.md
  - API reference:
      - api/index.md
      - Models of areas: api/area-models.md
      - Models of units: api/unit-models.md
      - Surveys and files: api/surveys.md
      - Fits: api/fits.md
      - Totals, regions and change: api/totals.md
      - Checks: api/checks.md
      - Ranks: api/ensemble.md
      - Choosing covariates: api/selection.md
      - Plots and reports: api/plots.md
      - Studies: api/studies.md
      - NumPyro and BlackJAX: api/interop.md
      - Data sets: api/datasets.md

validation:  # under --strict, each warning fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own, in place of web fonts
  icon:
    logo: material/map-outline
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - search.highlight
    - toc.follow
extra_css:
  - assets/manual.css

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

hooks:
  - site_hooks/github.py
  - site_hooks/maths.py
  - site_hooks/offline.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'  # at dots too, so that `rake` finds `sae_jax.rake`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [site_hooks/reference.py]
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_members_full_path: true
            show_signature_annotations: true
            show_source: false

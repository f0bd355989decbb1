site_name: ladjax
site_description: Robust model selection by Likelihood as Data, in JAX
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

nav:
  - index.md
  - Guides: [guides/study.md, guides/regression.md, guides/search.md, guides/reporting.md, guides/sklearn.md, guides/bayesian.md, guides/forecasts.md, guides/benchmarks.md, guides/jax.md]
  - Topics: [method.md, tolerance.md, trust.md, models.md, simulation.md, studies.md, gpus.md, inputs.md, plots.md, formats.md, command.md]
  - Reference: [api/selection.md, api/models.md, api/inputs.md, api/plots.md, api/core.md]
  - Project: [upgrading.md, benchmarks.md, paper.md, contributing.md]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

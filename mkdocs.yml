site_name: nmix_jax
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            inherited_members: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Getting started: [choosing.md, data.md, formulas.md, fitting.md, command-line.md, unmarked.md]
  - Models: [closed.md, protocols.md, open.md, multistate.md, spatial.md, random-effects.md]
  - Inference and checks:
      [bayes.md, diagnostics.md, uncertainty.md, goodness-of-fit.md, model-choice.md, study-design.md, validation-dennis.md]
  - Results: [plots-and-reports.md, saving.md]
  - Speed: [large-surveys.md, benchmarks.md]
  - Building on it: [kernels.md, research.md, extending.md, architecture.md, api.md]

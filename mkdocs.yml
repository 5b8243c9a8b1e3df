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
  - Guide:
      - guide/choosing.md
      - guide/data.md
      - guide/r.md
      - guide/abundance.md
      - guide/density.md
      - guide/joined.md
      - guide/maps.md
      - guide/community.md
      - guide/trends.md
      - guide/states.md
      - guide/movement.md
      - guide/epidemics.md
      - guide/random-effects.md
      - guide/diagnostics.md
      - guide/goodness-of-fit.md
      - guide/uncertainty.md
      - guide/model-choice.md
      - guide/bayes.md
      - guide/study-design.md
      - guide/plots-and-reports.md
  - Reference, models:
      - reference/closed.md
      - reference/protocols.md
      - reference/joined.md
      - reference/open.md
      - reference/multistate.md
      - reference/spatial.md
      - reference/combinations.md
      - reference/formulas.md
      - reference/random-effects.md
      - reference/maps.md
      - reference/community.md
  - Reference, methods:
      - reference/likelihoods.md
      - reference/fitting.md
      - reference/sampling.md
      - reference/diagnostics.md
      - reference/goodness-of-fit.md
      - reference/intervals.md
      - reference/comparison.md
      - reference/simulation.md
      - reference/large-surveys.md
  - Reference, interfaces:
      - reference/data.md
      - reference/command-line.md
      - reference/plots.md
      - reference/saved-files.md
      - reference/unmarked.md
      - reference/research.md
      - reference/api.md
  - Reference, evidence:
      - reference/validation.md
      - reference/benchmarks.md
      - reference/sources.md
  - Contributing: [architecture.md, extending.md]

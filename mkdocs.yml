site_name: vral-jax
site_description: A JAX solver for convex problems with nonsmooth expectation constraints
strict: true
# The built pages also open from a folder, with no server.
use_directory_urls: false

nav:
  - Home: index.md
  - Using it:
      - getting-started.md
      - estimators.md
      - command-line.md
      - troubleshooting.md
  - Writing problems:
      - modelling.md
      - gallery.md
      - atoms.md
      - data.md
      - precision.md
      - sampling.md
      - derivatives.md
      - scaling.md
  - How it works:
      - method.md
      - research.md
      - architecture.md
      - benchmarks.md
  - Reference:
      - api.md
      - compatibility.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # Equinox makes the constructors, so the source shows no signature for them.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "!^has_bad_setting$"]
            heading_level: 2
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

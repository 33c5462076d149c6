site_name: jaxal
site_description: Constrained global optimisation in JAX
use_directory_urls: false # so that the site also opens from disk
exclude_docs: /_hooks/
watch: [README.md, CONTRIBUTING.md, examples, jaxal, problems]

# A pattern stands for the pages that match it and are not named elsewhere. Any other page must be listed.
nav:
  - Home: index.md
  - Guide:
      - problem.md
      - methods.md
      - results.md
      - pareto.md
      - batching.md
      - simulations.md
      - black-boxes.md
      - long-runs.md
      - devices.md
      - gallery.md
  - Other ways in:
      - command-line.md
      - migrating.md
      - ampl.md
  - Methods:
      - methods/auto.md
      - methods/local.md
      - methods/cmaes.md
      - methods/*.md
  - Measurements:
      - performance.md
      - problems.md
      - experiments/*.md
  - Reference:
      - reference.md
      - file-formats.md
      - api/*.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks nothing of the network
  icon:
    logo: material/function-variant
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Use light colours }
extra_css: [assets/site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks:
  - docs/_hooks/pages.py
  - docs/_hooks/api.py
  - docs/_hooks/formulas.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false # an entry may describe several parameters at once
            docstring_section_style: list
            extensions: [docs/_hooks/api.py]
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

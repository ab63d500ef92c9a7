site_name: jaxdisc
site_description: Finite Markov chains for continuous stochastic processes, in JAX
strict: true
# The pages are plain files, so that the site also opens from a folder, with no server.
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, jaxdisc, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            members_order: source
            separate_signature: true
            line_length: 90
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            # Annotations such as `Any` say less than the docstrings do.
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

# hooks.py adds the first page, the notebooks and the pages under api/.
nav:
  - Overview: index.md
  - Getting started:
      - Start here: start.md
      - How to choose: choosing.md
      - Coming from other tools: migrating.md
  - Guides:
      - Processes: processes.md
      - Household income: income.md
      - Few states: few-states.md
      - Large VARs: large-vars.md
      - Aggregate risk and returns: aggregate-risk.md
      - The chain: chain.md
      - Gradients: gradients.md
      - Models: models.md
      - Long-run risk: long-run-risk.md
      - Devices: devices.md
      - Command line: command-line.md
  - Notebooks:
      - Getting started: notebooks/1-getting-started.md
      - A large VAR: notebooks/2-large-var.md
      - Calibration: notebooks/3-calibration.md
      - Asset pricing: notebooks/4-asset-pricing.md
  - Background:
      - The method: method.md
      - Maximum entropy: maxent.md
      - Performance: performance.md
      - The papers: papers.md
  - Reference:
      - Every name: reference.md
      - Processes: api/processes.md
      - Shocks: api/shocks.md
      - Methods: api/methods.md
      - Chain: api/chain.md
      - Analysis: api/analysis.md
      - Models: api/models.md
      - Settings and warnings: api/settings-and-warnings.md
  - Internals: internals.md
  - Development: development.md

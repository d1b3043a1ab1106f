site_name: torchpce
site_description: Polynomial chaos for uncertainty quantification, in PyTorch
strict: true
use_directory_urls: false  # So that site/index.html works from the disk.

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^forward$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            # One entry may describe several arguments, as in "design, y: As for lars".
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - Quick start: index.md
  - Which method: choosing.md
  - A study:
      - inputs.md
      - designs.md
      - solver.md
      - estimators.md
      - verdict.md
      - reports.md
      - fidelities.md
      - what-if.md
      - export.md
      - command-line.md
  - Methods:
      - default-fit.md
      - pce-gpr.md
      - sparse-pce.md
      - pc-kriging.md
      - transforms.md
      - stochastic.md
      - statistics.md
  - PyTorch:
      - expansions.md
      - pytorch.md
  - Look-up:
      - files.md
      - troubleshooting.md
      - other-libraries.md
      - problems.md
      - benchmarks.md
      - papers.md
      - contributing.md
  - API reference:
      - api/estimators.md
      - api/inputs.md
      - api/modules.md
      - api/statistics.md
      - api/solvers.md
      - api/study.md
      - api/problems.md

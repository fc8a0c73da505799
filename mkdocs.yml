site_name: mean-field-q
site_description: Reinforcement learning for mean-field games and control, with reference solutions
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/*
hooks: [docs/site_hooks.py]
extra_css: [site.css]
watch: [README.md, CHANGELOG.md, mf_envs, mf_agents]

theme:
  name: material
  font: false  # nothing comes from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "!^(run_record|scoring_caveats|own_problem|asked|others)$"]  # those serve the library itself
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - mathematics.md
  - Guide:
      - environments.md
      - own-problem.md
      - own-simulator.md
      - scoring.md
      - arrays.md
      - agent.md
      - pictures.md
      - libraries.md
      - wrappers.md
      - runs.md
      - comparing.md
  - Problems:
      - problems/MeanVariancePortfolio-v0.md
      - problems/CrowdAversion-v0.md
      - problems/LinearQuadratic-v0.md
      - problems/PriceImpact-v0.md
      - problems/SystemicRisk-v0.md
      - problems/Congestion-v0.md
      - problems/Kuramoto-v0.md
      - problems/Tournament-v0.md
      - problems/Flocking-v0.md
      - problems/Savings-v0.md
  - Reference:
      - reference/mf_envs.md
      - reference/mf_agents.md
      - reference/pictures.md
      - settings.md
      - reference/mfq.md
      - glossary.md
      - changelog.md
  - Background:
      - results.md
      - The method: method.md
      - solver.md
      - code.md
      - bibliography.md

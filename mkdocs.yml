site_name: r2dpjax
site_description: Optimal, certified and differentiable differential-privacy noise in JAX
use_directory_urls: false # so that site/index.html also opens from the disk
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, notebooks, r2dpjax]
exclude_docs: |
  /*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # web fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Keep Greek letters in anchors, as GitHub does.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            docstring_style: google
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - best-noise.md
      - joint-noise.md
      - sweeps.md
      - accounting.md
      - DP-SGD: dp-sgd.md
      - interop.md
      - release.md
      - applications.md
      - data.md
      - extending-metrics.md
      - extending-mechanisms.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/1-design-and-release.md
      - notebooks/2-sweep.md
      - notebooks/3-gradients.md
      - notebooks/4-your-own-law-and-metric.md
  - API:
      - Overview: api.md
      - reference/search.md
      - reference/metrics.md
      - reference/mechanisms.md
      - reference/laws.md
      - reference/accounting.md
      - reference/release.md
      - reference/apps.md
      - reference/interop.md
  - command-line.md
  - faq.md
  - glossary.md
  - Proofs and evidence:
      - mathematics.md
      - privacy.md
      - composition.md
      - benchmarks.md
      - reproduction.md
  - references.md
  - For contributors:
      - contributing.md
      - architecture.md
      - extending-solvers.md

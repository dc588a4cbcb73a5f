site_name: jaxsemi
site_description: Semiparametric binary choice and single-index models on JAX
strict: true
exclude_docs: |
  *.py
  __pycache__
watch: [README.md, jaxsemi]
hooks: [docs/site/pages.py, docs/site/mathematics.py]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, search.highlight]
  palette: {primary: blue grey, accent: deep orange}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search:
      separator: '[\s\-,:()=.]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/signatures.py]
            line_length: 80
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_labels: false
            filters: ['!^_']
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides to models:
      - choosing.md
      - single-index.md
      - score.md
      - second-index.md
      - treatment.md
      - outcomes.md
      - valuation.md
      - panel.md
      - fixed-effects.md
      - varying.md
  - Guides to tasks:
      - sampling.md
      - margins.md
      - tables.md
      - after-the-fit.md
      - jax.md
      - coming-from.md
  - Reference:  # docs/site/pages.py adds a page for each public name
      - api.md
      - command-line.md
      - formulas.md
      - methods.md
      - valuation-methods.md
      - running.md
      - terms.md
      - upgrading.md
  - Evidence:
      - real-regressors.md
      - inference.md
      - normal-models.md
      - replications.md
      - performance.md
  - About:
      - architecture.md
      - credits.md
      - licence.md

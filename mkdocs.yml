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
  - Start:
      - choosing.md
      - coming-from.md
      - formulas.md
      - sampling.md
      - terms.md
      - upgrading.md
  - Models:
      - single-index.md
      - score.md
      - second-index.md
      - treatment.md
      - outcomes.md
      - valuation.md
      - valuation-methods.md
      - panel.md
      - fixed-effects.md
      - varying.md
  - Tools:
      - after-the-fit.md
      - margins.md
      - tables.md
      - command-line.md
      - jax.md
  - Evidence:
      - real-regressors.md
      - inference.md
      - second-index-accuracy.md
      - replications.md
      - performance.md
  - Reference:  # docs/site/pages.py adds a page for each public name
      - api.md
  - About:
      - architecture.md
      - credits.md
      - licence.md

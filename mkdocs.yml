site_name: jaxpt
site_description: Parallel tempering for ground states, thermal averages and posteriors, on JAX
site_dir: build/site
# The pages open from files too. Only the search needs a server.
use_directory_urls: false
strict: true

theme:
  name: material
  font: false  # they would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections]
extra_css: [site.css]
extra:
  generator: false

hooks: [docs/hooks/pages.py]
exclude_docs: hooks/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

# An entry without a title is a pattern, which may match any number of pages.
nav:
  - Start:
      - Overview: index.md
      - first-run.md
      - recipes.md
      - alternatives.md
  - Guides:
      - solving.md
      - constraints.md
      - higher-order.md
      - ladders.md
      - clusters.md
      - measuring.md
      - plots.md
      - models.md
      - inference.md
      - gradients.md
      - studies.md
      - large-runs.md
      - accelerators.md
  - Notebooks:
      - notebooks/index.md
      - notebooks/[0-9]*.md
  - Results:
      - validation.md
      - performance.md
      - reproduction.md
  - Reference:
      - api.md
      - Functions and classes:
          - reference/jaxpt*.md
      - reference/command-line.md
      - dataset.md
      - formats.md
      - methods.md
      - architecture.md
      - contributing.md
      - changelog.md

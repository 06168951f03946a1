site_name: largepen
site_description: A Python solver for large nonlinear programs
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Tutorials:
      - paths.md
      - tutorial.md
      - log.md
  - How-to guides:
      - migrating.md
      - simulations.md
      - simulators.md
      - operators.md
      - elements.md
      - pde.md
      - semidefinite.md
      - mpi.md
      - sensitivity.md
      - troubleshooting.md
      - infeasible.md
  - Reference:
      - problems.md
      - options.md
      - results.md
      - command-line.md
      - sif.md
      - nl.md
      - api.md
  - Explanation:
      - methods.md
      - attempts.md
      - linear-solvers.md
      - benchmarks.md
      - bibliography.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md

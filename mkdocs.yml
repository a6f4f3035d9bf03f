site_name: asynppg
site_description: Model, solve, check and teach multi-agent convex optimization
site_dir: build/site
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: "*.py"
extra_css: [site/style.css]

theme:
  name: readthedocs
  highlightjs: false

# With --strict, each of these fails the build.
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
  - pymdownx.superfences
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }

nav:
  - Home: index.md
  - Tutorial:
      - A small market: tutorial.md
      - Labs: labs.md
  - How-to:
      - Install: install.md
      - Start from CVXPY: cvxpy-users.md
      - Write a model: modeling.md
      - Use SymPy formulas: symbolic.md
      - Settle a market: settlement.md
      - Control with a receding horizon: receding-horizon.md
      - Verify an answer: verifying.md
      - Plot and trace a run: plots.md
      - Compare methods: comparing.md
      - Teach: teaching.md
      - Check homework: homework.md
      - Play runs in class: playground.md
      - Run on a cluster: cluster.md
      - Keep data on the workers: remote.md
  - Reference:
      - API: api.md
      - Docstrings: docstrings.md
      - Command line: cli.md
      - Solving: solving.md
      - File format: file-format.md
      - Atoms: atoms.md
      - Performance: performance.md
  - Explanation:
      - The standard form: standard-form.md
      - The algorithm: algorithm.md
      - Why it converges: convergence.md
      - Architecture: architecture.md

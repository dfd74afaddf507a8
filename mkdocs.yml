site_name: jaxqp
site_description: Exact, batched and differentiable convex quadratic programming in pure JAX
site_dir: build/site
exclude_docs: _site/*.py
watch: [jaxqp, notebooks, examples, README.md]
hooks: [docs/_site/pages.py]
extra_css: [_site/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  licence.md
  examples/*.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 76
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

# overview.md, notebooks/ and examples/ are made by docs/_site/pages.py.
nav:
  - Start:
      - Home: index.md
      - Overview: overview.md
      - Guide: guide.md
      - A tour: notebooks/tour.md
      - Examples: examples.md
      - Moving from another solver: migration.md
  - Layers:
      - Layers, soft rows and smoothing: layers.md
      - Derivatives: derivatives.md
      - CVXPY models: cvxpy.md
      - Learning a shortest path: examples/shortest_path.md
  - Portfolios and projections:
      - Structured costs: structured-costs.md
      - An efficient frontier: examples/efficient_frontier.md
      - Training a forecast: examples/portfolio.md
      - Trading 500 assets: examples/trading_costs.md
  - Control:
      - Optimal control: control.md
      - A batch of controllers: examples/batch_control.md
      - Swinging up cart-poles: examples/swing_up.md
      - A safety filter: examples/safety_filter.md
      - Inverse kinematics: examples/redundant_arms.md
      - Learning a controller's cost: examples/inverse_mpc.md
  - Sensitivity:
      - After the optimum: after-the-optimum.md
      - Sensitivity and solution paths: notebooks/sensitivity.md
  - Reference:
      - API: api.md
      - Terms: terms.md
      - Changelog: CHANGELOG.md
      - Statuses: statuses.md
      - Methods: methods.md
      - Six dense methods, one problem: notebooks/methods.md
      - Devices: devices.md
      - Performance: performance.md
      - Architecture: architecture.md

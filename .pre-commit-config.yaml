# The tools are those of `pip install -e ".[dev]"`, so they are the ones that .ci/run uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: Style
        entry: ruff check --fix
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: Format
        entry: ruff format
        language: system
        types_or: [python, pyi, jupyter]
      - id: mypy
        name: Types
        entry: mypy
        language: system
        files: ^(ladjax/|pyproject\.toml$)
        pass_filenames: false
      - id: lint-imports
        name: Layers
        entry: lint-imports
        language: system
        files: ^(ladjax/|pyproject\.toml$)
        pass_filenames: false

# The hooks use the tools of the active environment, so their versions are those of pyproject.toml.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: ruff check --fix, language: system, types_or: [python, pyi] }
      - { id: ruff-format, name: ruff format, entry: ruff format, language: system, types_or: [python, pyi] }
      - { id: mypy, name: mypy, entry: mypy, language: system, types_or: [python, pyi], pass_filenames: false }
      - { id: imports, name: import rules, entry: lint-imports, language: system, types: [python], pass_filenames: false }

# SHIM: only the import contracts in pyproject.toml name this module; delete it with that entry.

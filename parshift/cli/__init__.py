"""The command line: flags in; tables, JSON and progress out."""

"""Shapes from users' files. `parse_domain` adds the file's name to their errors."""

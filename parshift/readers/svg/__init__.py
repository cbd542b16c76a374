"""The SVG reader: its styles, its syntax, and what it draws."""

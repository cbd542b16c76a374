"""Whether a grid keeps a shape's parts, holes and walls."""

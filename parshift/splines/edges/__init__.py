"""The edges and tips of a solid at which its modes are singular, and meshes graded towards them.

`levels.py` lists the surfaces that may meet, `tracing.py` follows the curves along which they do,
and `sections.py` finds the wedge and the exponent of each. `singular.py` holds the result,
`tips.py` finds cones, `necks.py` finds small rings, and `bands.py` refines. A function
that communicates says so.
"""

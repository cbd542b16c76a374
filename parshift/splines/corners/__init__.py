"""Corner functions: a few singular functions at each corner of a plane problem, beside the splines.

At a corner a mode is a smooth function plus terms such as r^ν sin νθ, which splines approximate
only on a deeply graded mesh. Each such term s gets an unknown of its own, with the basis function

    e = w (s − Qs).

Qs is a spline that is close to s beyond a few cells from the corner. So s − Qs is tiny there, and
the window w can cut it off within one cell and lose nothing. The idea of singular functions is that
of Fix, Gulati and Wakoff, J. Comput. Phys. 13 (1973) 209-228, and subtracting an interpolant that
of Babuška and Banerjee, Comput. Methods Appl. Mech. Engrg. 201-204 (2012) 91-111.

`expansions.py` lists the terms, and `choice.py` picks those that a space gets. `functions.py`
holds that choice, and `basis.py` evaluates it. `splines/corner_assembly.py` integrates it, by the
rules of `splines/corner_rules.py`. Nothing in this package communicates.
"""

"""The numerical tests of Biezuner, Ercole, Giacchini and Martins, by parshift's public API.

Appl. Math. Comput. 219 (2012) 360-375.
"""

"""The two algorithms of Biezuner, Ercole, Giacchini and Martins (2012), as the paper has them."""

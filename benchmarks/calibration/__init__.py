"""Do the error bars of `refine` and of `solve --accuracy` hold on known eigenvalues?"""

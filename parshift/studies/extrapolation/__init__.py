"""From eigenvalues on several grids to that of the domain, with an error bar."""

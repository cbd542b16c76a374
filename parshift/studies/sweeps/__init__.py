"""The work of `sweep`: a solve at each point, and the branches that join them."""

"""What the stencil and the splines share: an interface, partitions, transfers and symmetries."""

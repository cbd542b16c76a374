"""From a picture file to the region that a person sees in it."""

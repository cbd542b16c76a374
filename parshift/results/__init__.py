"""What the studies return: records that print, save and load themselves."""

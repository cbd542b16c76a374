"""What the public functions return: records that print, save, load and draw themselves."""

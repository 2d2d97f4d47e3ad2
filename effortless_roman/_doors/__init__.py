"""Front doors: the command line, the step and the mosaic driver. They parse, call and save."""

"""The method itself, on arrays and WCSs. Nothing here knows of Roman, files or stpipe."""

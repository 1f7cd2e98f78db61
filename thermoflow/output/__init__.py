"""The run folder: summary, netCDF results, fields and report."""

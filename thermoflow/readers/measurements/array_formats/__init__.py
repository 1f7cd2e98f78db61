"""Files of named arrays: netCDF, HDF5, MAT and VTK; and DaVis's binary vectors."""

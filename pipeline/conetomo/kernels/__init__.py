"""Work on one chunk: arrays in, arrays out, with no Dask, xarray or I/O."""

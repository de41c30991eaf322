"""Where graphs run, and how their progress is shown."""

# Dask is the only source of parallelism. BLAS reads these when it is loaded.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

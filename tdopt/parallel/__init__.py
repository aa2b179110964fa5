"""Sharing work among threads, processes and Dask workers."""

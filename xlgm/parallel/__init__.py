"""Schedulers, BLAS threads, memory limits and progress bars."""

"""The one place that imports h5py, which has to be told beforehand not to lock: cluster file systems refuse locks."""

import os

os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

import h5py

__all__ = ["h5py"]

name: hpcrbto
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - libblas * *openblas  # the default BLAS factorises 3 to 14 times slower
  - petsc4py
  - mpi4py
  - numpy
  - scipy
  - h5py * mpi_mpich*
  - meshio
  - numba
  - llvmlite
  - matplotlib-base
  - pydantic
  - rich
  - threadpoolctl
  - tomli-w
  - pip
  - hatchling
  - editables
  - pytest
  - pytest-xdist
  - hypothesis
  - ruff
  - mypy

#!/bin/sh
# Builds environment.yml into the folder $1, or brings that folder up to date.
set -eu
prefix=$1
root=$(cd "$(dirname "$0")/.." && pwd)
echo "Building the environment in $prefix (about 2.5 GB) ..."

if command -v micromamba >/dev/null 2>&1; then
    if [ -d "$prefix/conda-meta" ]; then verb=install; else verb=create; fi
    exec micromamba "$verb" --yes --quiet --prefix "$prefix" --file "$root/environment.yml"
fi
for tool in mamba conda; do
    if command -v "$tool" >/dev/null 2>&1; then
        if [ -d "$prefix/conda-meta" ]; then verb=update; else verb=create; fi
        export CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true
        exec "$tool" env "$verb" --quiet --prefix "$prefix" --file "$root/environment.yml"
    fi
done

# No conda of any kind: py-rattler, from PyPI, can solve and install the same file.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
if python3 -m venv "$scratch" && "$scratch/bin/python" -m pip install --quiet py-rattler pyyaml &&
    "$scratch/bin/python" "$root/scripts/solve_env.py" "$root/environment.yml" "$prefix"; then
    exit 0
fi
echo "error: could not build the environment: install micromamba (or mamba or conda), then run make again" >&2
exit 1

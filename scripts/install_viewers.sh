#!/bin/sh
# Installs, from Debian, whichever of the programs that `make test-external` needs is missing.
set -eu
missing=
for pair in pvbatch:python3-paraview chromium:chromium ccx:calculix-ccx gmsh:gmsh xvfb-run:xvfb xauth:xauth; do
    command -v "${pair%%:*}" >/dev/null 2>&1 || missing="$missing ${pair#*:}"
done
# Debian's paraview package has pvbatch, but not the Python modules that it needs.
if [ "$(command -v pvbatch)" = /usr/bin/pvbatch ] && [ ! -d /usr/lib/python3/dist-packages/paraview ]; then
    missing="$missing python3-paraview"
fi
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ]; then as_root=; else as_root=sudo; fi
$as_root apt-get update -qq
# Mesa's software renderer lets ParaView draw without a graphics card.
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing libgl1-mesa-dri

"""Installs an environment file into a prefix with py-rattler, for machines that have no conda."""

import asyncio
import os
import sys
from pathlib import Path

import yaml
from rattler import VirtualPackage, install, solve


async def build(environment_file: Path, prefix: Path) -> None:
    environment = yaml.safe_load(environment_file.read_text())
    channels = [channel for channel in environment["channels"] if channel != "nodefaults"]
    records = await solve(channels, environment["dependencies"], virtual_packages=VirtualPackage.detect())
    await install(records, target_prefix=prefix, show_progress=sys.stdout.isatty())


if __name__ == "__main__":
    asyncio.run(build(Path(sys.argv[1]), Path(sys.argv[2])))
    os._exit(0)  # py-rattler's threads can crash an interpreter that shuts down in the usual way

"""Compiles UFL forms whatever state the machine is in.

FFCx takes a source file in its cache for a lock, and a killed run leaves it there. So each form is compiled in a
folder of its own, which is renamed into place once it is whole: no run ever waits for another.
"""

import hashlib
import os
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ffcx
from ffcx.codegeneration.jit import compile_forms

from hpcrbto.errors import RunError


def compiled(form: Any) -> tuple[Any, Any]:
    """The UFCx form, and the module that holds it. It needs no other rank."""
    build = f"{form.signature()} {ffcx.__version__} {sys.prefix} {sysconfig.get_config_vars('SOABI', 'CFLAGS')}"
    name = hashlib.sha256(build.encode()).hexdigest()[:24]
    for cache in _caches():
        with suppress(OSError, ImportError):
            return _from_cache(form, cache / name)
    with tempfile.TemporaryDirectory() as folder:
        return _load(form, Path(folder))


def _caches() -> Iterator[Path]:
    with suppress(RuntimeError):  # a batch job may have no home at all
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hpcrbto" / "forms"
    # Others can write to the temporary folder, and what we find there is run.
    private = Path(tempfile.gettempdir()) / f"hpcrbto-forms-{os.getuid()}"
    with suppress(OSError):
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o077:
            yield private


def _from_cache(form: Any, folder: Path) -> tuple[Any, Any]:
    if any(folder.glob("*.c.cached")):
        with suppress(OSError, ImportError):
            return _load(form, folder)
    shutil.rmtree(folder, ignore_errors=True)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as draft:
        result = _load(form, Path(draft))
        with suppress(OSError):  # another run was faster
            Path(draft).rename(folder)
    return result


def _load(form: Any, folder: Path) -> tuple[Any, Any]:
    from cffi import VerificationError  # type: ignore[import-untyped]

    try:
        with _usable_environment(folder):
            forms, module, _ = compile_forms([form], {"scalar_type": "float64"}, folder, 1, ["-O2"])
    except VerificationError as error:
        raise RunError(f"cannot compile the finite element forms ({error}); try `hpcrbto doctor`") from error
    return forms[0], module


@contextmanager
def _usable_environment(folder: Path) -> Iterator[None]:
    """A conda environment's compiler is not on the path until it is activated, and FFCx fails on a locked home."""
    changes = {"PATH": os.pathsep.join([str(Path(sys.prefix) / "bin"), os.environ.get("PATH", os.defpath)])}
    if not os.access(os.environ.get("XDG_CONFIG_HOME") or Path(os.environ.get("HOME", "")) / ".config", os.X_OK):
        changes["XDG_CONFIG_HOME"] = str(folder)
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del os.environ[name]
        os.environ.update(before)

"""A user's own modules: importing one by name or by path, and telling when its code has changed."""

import ast
import hashlib
import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

_LIBRARIES = {"mf_envs", "mf_agents", *sys.stdlib_module_names}


def is_path(name: str) -> bool:
    """A package may have a module named `py`, so a bare name is a path only if the file is there."""
    return "/" in name or os.sep in name or (name.endswith(".py") and Path(name).is_file())


def portable_name(name: str) -> str:
    """The same module's name for a process in another folder."""
    return str(Path(name).expanduser().resolve()) if is_path(name) else name


def import_user_module(name: str) -> ModuleType:
    """Import `package.module`, or a file such as `./own.py`."""
    try:
        if is_path(name):
            return _import_file(Path(portable_name(name)))
        if not name or name.startswith("."):
            raise ImportError(f"{name!r} is no module. Give a module's name, or a file such as ./own.py.")
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name and f"{name}.".startswith(f"{error.name}."):
            error.msg += ". Give the name of a module that Python can import, or the path of a .py file."
        raise
    except ImportError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        where = f" at line {frames[-1].lineno} of {frames[-1].filename}" if frames else ""
        raise ImportError(f"Importing {name} failed{where}. {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> ModuleType:
    choices = (path, path / "__init__.py", Path(f"{path}.py"))
    file = next((choice for choice in choices if choice.suffix == ".py" and choice.is_file()), None)
    if file is None:
        raise ImportError(f"There is no Python file at {path}. Give the path of a .py file, or a module's name.")
    home = file.parent if file.name == "__init__.py" else file.with_suffix("")
    # As for a script, its neighbours can be imported. They go last, so that they hide no installed module.
    if str(home.parent) not in sys.path:
        sys.path.append(str(home.parent))
    importlib.invalidate_caches()
    if home.name.isidentifier() and _file_of(home.name) == file:
        return importlib.import_module(home.name)
    name = f"_user_module_{hashlib.sha256(os.fsencode(file)).hexdigest()[:8]}"  # its own is taken, or is no name
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def source_digest(module_names: tuple[str, ...]) -> str:
    """A hash of these modules, and of the user's modules that they import. Comments and layout do not count."""
    waiting, trees = list(module_names), {}
    packages = {name.partition(".")[0] for name in module_names} - _LIBRARIES
    while waiting:
        name = waiting.pop()
        file = _file_of(name)
        if file is None or file in trees or not (name.partition(".")[0] in packages or is_users_code(name, file)):
            continue
        try:
            tree = ast.parse(file.read_bytes())
        except (OSError, SyntaxError, ValueError):  # a compiled module, or a file in mid-edit
            continue
        trees[file] = ast.unparse(tree)
        waiting.extend(_imports(tree, name if file.name == "__init__.py" else name.rpartition(".")[0]))
    return hashlib.sha256("\0".join(sorted(trees.values())).encode()).hexdigest()[:16]


def _file_of(name: str) -> Path | None:
    """Where a module is, without importing anything."""
    first, *rest = name.split(".")
    try:
        spec = importlib.util.find_spec(first)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if not rest:
        return Path(spec.origin).resolve() if spec.has_location and spec.origin else None
    stems = (Path(folder, *rest) for folder in spec.submodule_search_locations or ())
    files = (file for stem in stems for file in (stem / "__init__.py", Path(f"{stem}.py")))
    return next((file.resolve() for file in files if file.is_file()), None)


def is_users_code(name: str, file: Path) -> bool:
    """By a module's name and its file: neither this library's, nor Python's, nor an installed package's."""
    if {"site-packages", "dist-packages"} & set(file.parts):
        return False
    return name.partition(".")[0] not in _LIBRARIES


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(filter(None, [above, node.module]))
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))

"""Packages that only some calls need, and that a bare GPU image may lack."""

import importlib
from typing import Any


def needed(package: str, purpose: str, distribution: str | None = None) -> Any:
    """The imported package, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        name = distribution or package
        message = f"{purpose} needs the package {name}; run `pip install {name}`."
        raise ModuleNotFoundError(message, name=package) from error

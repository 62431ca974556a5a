"""Packages that only some calls need, and that a bare GPU image may lack."""

import importlib
from typing import Any


def needed(package: str, purpose: str) -> Any:
    """The imported package, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        message = f"{purpose} needs the package {package}; run `pip install {package}`."
        raise ModuleNotFoundError(message, name=package) from error

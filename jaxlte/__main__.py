"""`python -m jaxlte`."""

from ._cli.main import main

main()

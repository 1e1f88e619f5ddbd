"""Runs the command line from a checkout: `python cli.py`, or `mpiexec python cli.py`."""

from gpuamea.cli import main

if __name__ == "__main__":
    main()

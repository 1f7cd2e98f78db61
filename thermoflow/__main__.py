"""`python -m thermoflow` is the `thermoflow` command."""

from thermoflow.cli.app import main

main()

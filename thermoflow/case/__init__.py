"""The case file: its schema, its expressions and the checks that need no mesh."""

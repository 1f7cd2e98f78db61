"""Meshes, from built-in shapes or files, with named boundaries and regions."""

"""Formats that no installed library reads whole, in double precision and with their names."""

"""The error bars with which `optimize` ends, if the case has `[uncertainty]`."""

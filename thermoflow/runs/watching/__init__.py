"""Looking at a run from outside, while it goes on or after it has ended. Nothing here locks it."""

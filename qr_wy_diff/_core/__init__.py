"""The mathematics, written once for every array library."""

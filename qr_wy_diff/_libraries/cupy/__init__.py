"""All that concerns CuPy."""

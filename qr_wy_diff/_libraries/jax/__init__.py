"""All that concerns JAX."""

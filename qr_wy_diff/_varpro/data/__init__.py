"""The data with its weights and gaps, and the reduction of its m rows to a few."""

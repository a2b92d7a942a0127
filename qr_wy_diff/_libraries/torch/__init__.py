"""All that concerns PyTorch."""

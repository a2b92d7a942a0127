"""The Dask adapter, for tall matrices that are never in memory as a whole."""

from .dask_adapter import DaskBackend

__all__ = ["DaskBackend"]

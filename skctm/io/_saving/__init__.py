"""Saving models as JSON, and loading models saved by this or any earlier release."""

from skctm.io._saving._models import load_model as load_model, save_model as save_model

__all__: list[str] = []

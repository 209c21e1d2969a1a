"""Converts values for strict JSON, which has no numpy types, NaN or infinity."""

import math
from collections.abc import Mapping
from typing import Any


def plain(value: Any) -> Any:
    """Lists for arrays, and None for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

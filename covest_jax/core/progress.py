"""Progress bars."""

from typing import Any


def bar_options(progress: bool | None) -> dict[str, Any]:
    """For tqdm: a bar that leaves no trace, shown on a terminal unless `progress` decides."""
    return {"leave": False, "disable": None if progress is None else not progress}

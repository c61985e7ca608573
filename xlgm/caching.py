"""A cached property that takes no lock, so that threads can compute it for several objects at once."""

from __future__ import annotations

import sys

if sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools
    from typing import TYPE_CHECKING, Any

    if TYPE_CHECKING:
        from functools import cached_property
    else:

        class cached_property(functools.cached_property):
            """Python 3.11's holds one lock for all instances, so that factorisations would take turns."""

            def __get__(self, instance: Any, owner: Any = None) -> Any:
                if instance is None:
                    return self
                return instance.__dict__.setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]
